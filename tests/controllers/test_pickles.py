"""Pickles of every released form keep opening, and new ones hold no internals."""

import copy
import inspect
import json
import pickle
import pickletools
import zipfile
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from testbed.plants import KINDS

FORMS = ["first_form", "version_2", "version_3", "version_3_estimators"]
FORMS += ["version_4", "version_4_models", "version_5"]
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
IDENTIFICATIONS = [name for name in EXPECTED if name.endswith("identification")]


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


@pytest.mark.parametrize("name", IDENTIFICATIONS)
def test_a_stored_identification_has_the_model_that_it_had(name):
    old, expected = stored(name), EXPECTED[name]
    for identification in (old, pickle.loads(pickle.dumps(old))):
        assert identification.structure == expected["structure"]
        assert [finding.kind for finding in identification.findings] == expected["findings"]
        for figure in ("gains", "gain_errors", "dead_times"):
            assert_allclose(getattr(identification, figure), expected[figure], atol=1e-8)
        assert_allclose(np.hstack(identification.rest), expected["rest"], atol=1e-8)
        drawn = [np.ravel(control.dcgain(plant)) for plant in identification.draws(200)[::50]]
        assert_allclose(drawn, expected["drawn_gains"], atol=1e-7)


@pytest.mark.parametrize("name", ["tuned", "arx", "multi_step", "exact", "scheduled"])
def test_a_stored_controller_of_each_kind_of_model_plans_and_reviews_as_it_did(name):
    name = f"version_4_models/{name}"
    controller = stored(name)
    assert_allclose(called(controller.solve, name).inputs, EXPECTED[name]["inputs"], atol=1e-8)
    assert controller.review().sensitivity == pytest.approx(EXPECTED[name]["sensitivity"])


@pytest.mark.parametrize("name", ["tuned", "arx"])
def test_a_stored_review_prints_and_plots(name):
    review = stored(f"version_4_models/{name}_review")
    assert review.sensitivity == EXPECTED[f"version_4_models/{name}_review"]["sensitivity"]
    assert f"{review.sensitivity:.3g}" in str(review) and "At limits" in str(review)
    assert all(axes.lines for axes in review.plot())


def test_a_stored_report_and_a_stored_simulation_open():
    report = stored("version_4_models/report")
    assert report.schedule_by == "y[0]" and "The plant is nonlinear" in str(report)
    assert "gain" in [axes.get_ylabel() for axes in report.plot().figure.axes]
    expected = EXPECTED["version_4_models/simulation"]["inputs"]
    assert_allclose(stored("version_4_models/simulation").inputs, expected)


def test_the_members_that_an_identification_had_still_work():
    lags = stored("version_4_models/process_identification")
    arx = stored("version_4_models/arx_identification")
    exact = stored("version_4_models/exact_identification")
    assert lags.process and lags.is_noisy and lags.lag is None and lags.extent == "whole"
    assert not arx.process and arx.has_model and arx.trusted() is arx and arx.local is None
    assert exact.lag == 2 and not exact.is_noisy and exact.nonlinearity() is None
    assert lags.arx.structure == "arx" and lags.resampled(10).dt == 10
    assert_allclose(lags.nominal.A, lags.system.A)
    assert_allclose(arx.means[:2], arx.records[0].inputs.mean(axis=1))
    assert_allclose(arx.deviations[2:], arx.records[0].outputs.std(axis=1))
    assert arx.disturbed_by((1,)).disturbances == ("u[1]",)
    assert arx.assuming(None, True).system.D.any() and arx.for_pickling().extent == "pieces"
    assert_allclose(dpc.Identification.of(exact.records, 2).gains, exact.gains)
    assert_allclose(dpc.Identification.cleaned(arx.records).gains, arx.gains)
    assert arx.diagnosis.model.past < arx.diagnosis.higher_order.past
    assert dpc.Review.of == dpc.Review.from_loops and dpc.Review.over == dpc.Review.from_points


@pytest.mark.parametrize("form", [x for x in FORMS if f"{x}/qp.pickle" in FILES])
def test_a_stored_qp_and_an_unfitted_controller_open(form):
    controller = stored(f"{form}/unfitted")
    assert (controller.horizon, controller.R, controller.lambda_g) == (4, [1, 2], 3)
    with pytest.raises(dpc.NotFittedError):
        controller.solve(np.zeros(8))
    assert_allclose([stored(f"{form}/qp").solve(theta).z[0] for theta in (1, 5)], [1, 2])


@pytest.mark.parametrize(
    "name", [*CONTROLLERS, *IDENTIFICATIONS, "first_form/law", "first_form/qp"]
)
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
