"""A lost sensor is told from a start-up, in every form."""

import control
import numpy as np
import pytest

import dpc
from testbed.compiling import replies
from tests.support.marks import needs

pytestmark = needs("gcc")
# Rows are the set point, the reading, and whether there is one.
LOOP = """
    real x[3], out[2], u = 0;
    law_state state;
    law_init(&state, 0);
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_input(&state, x, &u);
        out[1] = u;
        law_update(&state, &u, x[2] ? x + 1 : 0);
        fwrite(out, sizeof out, 1, stdout);
    }
"""
STEP = """
    real x[3], out[2];
    law_state state;
    law_init(&state, 0);
    while (fread(x, sizeof x, 1, stdin)) {
        out[0] = (real)law_step(&state, x[2] ? x + 1 : 0, x, out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
"""
FORMS = ["solver", "float"], ["regions", "double"], ["lattice", "float"], ["lattice", "int16"]


def built(current=False):
    options = {"R_rate": 0.5, "u_bounds": (0, 100), "offset_free": True, "current_output": current}
    return dpc.MPCController(3, 2, **options).fit(control.ss(0.9, 0.1, 1, 0, 1))


def export(folder, form, dtype, current=False, bridge=0):
    controller = built(current)
    if form == "solver":
        return controller.to_c(folder, "law", dtype, reference=True, bridge=bridge)
    law = controller.explicit(reference_bounds=(-1, 101)).first_input()
    ranges = (0, 100) if dtype == "int16" else None
    return law.to_c(folder, "law", dtype, form, ranges, bridge=bridge)


@pytest.mark.thorough
@pytest.mark.parametrize(("form", "dtype"), FORMS)
@pytest.mark.parametrize(
    ("present", "statuses"),
    [
        ([1, 1, 1, 0, 0, 0, 0], [3, 3, 0, 0, 5, 5, 5]),
        ([1, 1, 1, 0, 1, 1, 1], [3, 3, 0, 0, 5, 5, 0]),
        ([1, 1, 0, 1, 0, 1, 0], [3, 3, 0, 5, 5, 5, 5]),
        ([0, 0, 0, 1, 1, 1, 1], [3, 5, 5, 5, 5, 0, 0]),
    ],
    ids=["for good", "once", "often", "from the start"],
)
def test_a_lost_reading_has_its_own_status(tmp_path, form, dtype, present, statuses):
    export(tmp_path, form, dtype)
    ways = [[[30, 20, x] for x in present]]
    ways += [[[30, 20 if x else np.nan, 1] for x in present]] * (dtype != "int16")
    for rows in ways:
        status, u = replies(tmp_path, dtype, LOOP, rows).T
        assert status.tolist() == statuses
        assert np.all(np.diff(u)[status[1:] == 5] == 0)


@pytest.mark.thorough
@pytest.mark.parametrize(("form", "dtype"), FORMS)
@pytest.mark.parametrize(
    ("current", "bridge", "statuses"),
    [
        (False, 0, [3, 3, 0, 0, 5, 5, 5, 5, 5, 5, 5, 5, 0]),
        (True, 0, [3, 3, 0, 5, 5, 5, 5, 5, 5, 5, 5, 5, 0]),
        (False, 2, [3, 3, 0, 6, 6, 6, 0, 6, 6, 6, 5, 5, 0]),
        (True, 2, [3, 3, 0, 6, 6, 0, 0, 6, 6, 5, 5, 5, 0]),
    ],
)
def test_step_bridges_as_the_loop_in_python_does(tmp_path, form, dtype, current, bridge, statuses):
    present = np.array([1, 1, 1, 0, 0, 1, 1, 0, 0, 0, 1, 1, 1])
    if not bridge:
        present[6] = 0
    y = np.where(present, 20 + np.arange(13) / 4, np.nan)
    loop = dpc.RecedingHorizon(built(current), fallback="hold", bridge=bridge)
    expected = [loop.step(x, 30)[0] for x in y]
    export(tmp_path, form, dtype, current, bridge)
    offset, scale = (50, 50 / 32767) if dtype == "int16" else (0, 1)
    signals = (np.column_stack([np.full(13, 30), y]) - offset) / scale
    ways = [np.column_stack([np.nan_to_num(signals), present])]
    ways += [np.column_stack([signals, np.ones(13)])] * (dtype != "int16")
    for rows in ways:
        status, u = replies(tmp_path, dtype, STEP, rows).T
        assert status.tolist() == statuses
        np.testing.assert_allclose(offset + scale * u, expected, atol=0.05)
