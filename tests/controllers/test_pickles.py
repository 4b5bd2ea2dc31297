"""Pickles of every released form keep opening, and new ones hold no internals."""

import copy
import inspect
import json
import pickle
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import KINDS

FORMS = ["first_form", "version_2", "version_3", "version_3_estimators", "version_4"]
FILES = {}
for form in FORMS:
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures" / f"{form}_pickles.zip") as archive:
        FILES |= {f"{form}/{name}": archive.read(name) for name in archive.namelist()}
EXPECTED = {
    f"{form}/{name}": values
    for form in FORMS
    for name, values in json.loads(FILES[f"{form}/expected.json"]).items()
}
LAWS = [name for name in EXPECTED if name.endswith("law")]
CONTROLLERS = [name for name in EXPECTED if "H" in EXPECTED[name]]


def stored(name):
    return pickle.loads(FILES[f"{name}.pickle"])


def called(function, name):
    arguments = EXPECTED[name]["arguments"]
    return function(**arguments) if isinstance(arguments, dict) else function(*arguments)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_stored_controller_gives_what_it_gave(name):
    old, expected = stored(name), EXPECTED[name]
    for controller in (old, pickle.loads(pickle.dumps(old)), copy.deepcopy(old)):
        solution = called(controller.solve, name)
        assert_allclose(solution.inputs, expected["inputs"], atol=1e-9)
        assert_allclose(solution.z, expected["z"], atol=1e-8)
        assert_allclose(controller.qp.H, expected["H"], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_a_stored_law_gives_what_it_gave(name):
    old = stored(name)
    for law in (old, pickle.loads(pickle.dumps(old))):
        assert_allclose(called(law, name), EXPECTED[name]["inputs"], atol=1e-12)


@pytest.mark.parametrize("form", [x for x in FORMS if f"{x}/qp.pickle" in FILES])
def test_a_stored_qp_and_an_unfitted_controller_open(form):
    controller = stored(f"{form}/unfitted")
    assert (controller.horizon, controller.R, controller.lambda_g) == (4, [1, 2], 3)
    with pytest.raises(dpc.NotFittedError):
        controller.solve(np.zeros(8))
    assert_allclose([stored(f"{form}/qp").solve(theta).z[0] for theta in (1, 5)], [1, 2])


@pytest.mark.parametrize("name", [*CONTROLLERS, "first_form/law", "first_form/qp"])
def test_a_pickle_names_public_classes_only(name):
    thing = stored(name)
    operations = pickletools.genops(pickle.dumps(thing, protocol=2))
    named = [x for operation, x, _ in operations if operation.name == "GLOBAL"]
    own = {x.split()[1] for x in named if x.startswith("dpc")}
    assert type(thing).__name__ in own and own <= set(dpc.__all__)


def test_a_pickle_from_a_later_release_is_refused():
    controller = stored("first_form/mpc_state")
    with pytest.raises(dpc.DataError, match="newer"):
        copy.copy(controller).__setstate__(controller.__getstate__() | {"version": 99})


@pytest.mark.parametrize("kind", KINDS)
def test_every_option_is_a_plain_attribute_and_in_the_signature(kind):
    controller = kind(4, 2, R=0.5)
    options = inspect.signature(kind).parameters
    assert {"horizon", "past", "Q", "u_bounds"} <= set(options) <= set(vars(controller))
    assert controller.R == 0.5 and not hasattr(kind, "__getattr__")
