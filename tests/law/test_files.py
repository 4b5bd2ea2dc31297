"""Saving and loading."""

import hashlib
import json
import os
import pickle
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dpc
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR
from tests.support.laws import NAMES, law_named, points_of

load = dpc.PiecewiseAffineLaw.load
#: The paper's double integrator from data, with a set point within ±5. Never rewrite it.
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version_1.law"


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_law_gives_the_same_bits(tmp_path, name, first):
    law = law_named(name).first_input() if first else law_named(name)
    law.save(tmp_path / "a.law")
    loaded, points = load(str(tmp_path / "a.law")), points_of(law, 1000)
    assert_array_equal(loaded(points, outside="nan"), law(points, outside="nan"))
    assert loaded.layout == law.layout
    assert loaded.regions[-1].active_set == law.regions[-1].active_set


def test_the_law_of_a_bare_qp_is_saved_too(tmp_path):
    dpc.ParametricQP(1, -1, [1], [0], [2]).explicit().save(tmp_path / "a")
    assert_allclose(load(tmp_path / "a")([[1], [3]]), [[1], [2]])


def test_a_version_1_file_opens_whole():
    law = load(VERSION_1)
    assert (law.layout.input_names, law.layout.output_names) == (("force",), ("position",))
    assert (law.layout.dt, law.layout.past, law.layout.takes_reference) == (1, 2, True)
    assert law.verify(DOUBLE_INTEGRATOR.mpc(past=2))
    assert law.to_iosystem().input_labels == ["position", "r[0]"]


def test_a_version_2_file_opens_whole():
    plant = control.ss([[0.8, 0.2], [0, 0.7]], [[0.3, 0], [0.1, 0.5]], np.eye(2), 0, 1)
    options = {"Q": [1, 0], "R_rate": 0.1, "u_bounds": (-1, 1), "du_bounds": (-0.5, 0.5)}
    controller = dpc.MPCController(3, 2, **options, disturbances=[0], unmeasured=[1]).fit(plant)
    law = load(VERSION_1.with_name("version_2.law"))  # never rewrite it
    assert law.layout.parameter_names[4:] == (
        *("top(k-2)", "top(k-1)", "top set point", "inner set point", "feed(k)"),
    )
    assert law.layout.fixed_parameters == ((7, 0),) and law.verify(controller)
    assert dpc.RecedingHorizon(law, initial_input=3).next_input([0, 0]) == 2.5


def test_a_version_3_file_opens_whole():
    options = {"Q": [1, 0], "R_rate": 0.1, "u_bounds": (-1, 1), "control_horizon": [1, 2]}
    options |= {"current_output": True, "process_noise": 0.1, "measurement_noise": 0.2}
    controller = dpc.MPCController(3, 2, **options).fit(COUPLED)
    law = load(VERSION_1.with_name("version_3.law"))  # never rewrite it
    assert law.layout.parameter_names[-3:] == ("y[1] set point", "y[0](k)", "y[1](k)")
    assert law.layout.unweighted == (1,) and law.verify(controller)


def rewritten(change=lambda header: None, body=lambda raw: raw):
    """The fixture with a changed header or body, and a checksum to match."""
    magic, line, rest = VERSION_1.read_bytes().split(b"\n", 2)
    header = json.loads(line)
    change(header)
    content = b"\n".join([magic, json.dumps(header).encode(), body(rest[:-32])])
    return content + hashlib.sha256(content).digest()


def with_integer(offset, value):
    """Overwrite the integer that lies `offset` entries after the start of `starts`."""
    sizes = json.loads(VERSION_1.read_bytes().split(b"\n")[1])["sizes"]
    at = sizes["dimension"] * (sizes["parameters"] + 1) + sizes["facets"] * (sizes["dimension"] + 1)
    at = 8 * (at + offset(sizes))
    return lambda raw: raw[:at] + value.to_bytes(8, "little") + raw[at + 8 :]


DAMAGE = {
    "empty or truncated": lambda: b"",
    "not a saved law": lambda: pickle.dumps([1, 2, 3]),
    "header is truncated": lambda: VERSION_1.read_bytes()[:40],
    "it is truncated": lambda: VERSION_1.read_bytes()[:-1],
    "too large: it has": lambda: VERSION_1.read_bytes() + b"\0",
    "checksum": lambda: VERSION_1.read_bytes().replace(b"force", b"farce"),
    "version 4.*Upgrade": lambda: rewritten(lambda h: h.update(version=4)),
    "limit is 4 GiB": lambda: rewritten(lambda h: h["sizes"].update(facets=10**11)),
    "inconsistent in its sizes": lambda: rewritten(lambda h: h["sizes"].update(regions=-1)),
    "inconsistent in its layout": lambda: rewritten(lambda h: h["layout"].update(past=3)),
    "in projection": lambda: rewritten(body=lambda raw: np.float64("nan").tobytes() + raw[8:]),
    "in starts": lambda: rewritten(body=with_integer(lambda sizes: 1, 10**9)),
    "in neighbours": lambda: rewritten(
        body=with_integer(lambda sizes: sizes["regions"] + 1, 10**9)
    ),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_file_is_refused_with_its_fault(tmp_path, message):
    (tmp_path / "a").write_bytes(DAMAGE[message]())
    with pytest.raises(dpc.DataError, match=message):
        load(tmp_path / "a")


def test_a_failed_save_keeps_the_old_file_and_leaves_no_other(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        law_named("paper").save(tmp_path / "a")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (path := tmp_path / "pump.law").touch(0o600)
    dpc.ParametricQP(1, -1, [1], [0], [2]).explicit().save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and len(dpc.PiecewiseAffineLaw.load(path)) == 2
