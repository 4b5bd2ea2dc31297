"""A solver's OK means right, and `to_c` finds out where a type cannot hold a problem."""

import ctypes
import warnings

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import dpc
from dpc.common import progress
from dpc.firmware.active_set import ActiveSet
from dpc.problem import c_export
from testbed import stress
from testbed.compiling import TYPES, run
from testbed.shipped import Shipped, shipped
from tests.support.marks import needs

pytestmark = needs("gcc")
INTEGRATORS = control.ss([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, dt=1)


def evaluated(export, dtype, points):
    status, u = stress.compiled(export, dtype)(points, 1)
    return status, u[:, 0]


def rate_limited(horizon, weight):
    """Its soft bounds make every point feasible."""
    bounds = {"u_bounds": (-1, 1), "du_bounds": (-0.1, 0.1), "y_bounds": (-5, 5)}
    controller = dpc.MPCController(horizon, R=0.01, soft_outputs=weight, **bounds).fit(INTEGRATORS)
    return Shipped(controller, lambda generator: generator.uniform(-1, 1, 3) * [5, 1, 1])


def unstable(pole, horizon):
    return dpc.MPCController(horizon, R=0.1, u_bounds=(-1, 1)).fit(control.ss(pole, 1, 1, 0, 1))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(1000, 1012))
def test_a_hard_controller_is_right_or_refused(tmp_path, seed):
    case = stress.hard_case(seed)
    points, expected = stress.expectations(case, 300)
    double, single = (stress.outcome(tmp_path, case, x, points, expected) for x in TYPES)
    for actual in (double, single or double):
        assert actual.worst <= 2e-3 and not actual.missed and not actual.understated


@pytest.mark.parametrize(("dtype", "pole", "horizon"), [("double", 1.5, 40), ("float", 1.1, 40)])
def test_an_unstable_plant_that_is_lost_still_gets_the_right_sign(tmp_path, dtype, pole, horizon):
    """Beyond 1 / (pole − 1) no input holds it, and the best one is at its bound."""
    states = np.linspace(1, 3, 50)[:, None] / (pole - 1)
    export = unstable(pole, horizon).to_c(tmp_path, "law", dtype)
    status, u = evaluated(export, dtype, np.vstack([states, -states]))
    assert not status.any()
    assert_allclose(u, np.repeat([-1, 1], 50), atol=export.rounding_error)


@pytest.mark.parametrize(("dtype", "horizon", "weight"), [("double", 30, 1e3), ("float", 20, 1e4)])
def test_rate_limits_beside_heavy_soft_bounds_leave_no_hole(tmp_path, dtype, horizon, weight):
    case = rate_limited(horizon, weight)
    points, export = case.points(500), case.to_c(tmp_path, "law", dtype)
    status, u = evaluated(export, dtype, points)
    assert not status.any()
    assert_allclose(u, [case.solution(x).u[0] for x in points], 0, export.rounding_error)


def test_what_float_cannot_hold_is_refused_with_the_remedy(tmp_path):
    with pytest.raises(dpc.DataError, match='float cannot hold .* dtype="double"'):
        unstable(1.3, 70).to_c(tmp_path, "law", "float")
    assert not list(tmp_path.iterdir())


def test_far_from_where_it_was_tried_the_solver_is_right_or_says_so(tmp_path):
    case = rate_limited(20, 1e4)
    points = (case.points(400) * np.logspace(0, 7, 400)[:, None] ** [1, 1, 0]).astype(np.float32)
    status, u = evaluated(case.to_c(tmp_path, "law", "float"), "float", points)
    _, right = evaluated(case.to_c(tmp_path, "law", "double"), "double", points)
    assert 50 < np.sum(status == 0) < 400
    assert_allclose(u[status == 0], right[status == 0], atol=4e-3)


def test_the_trial_notices_a_solver_that_differs_from_solve(tmp_path, monkeypatch):
    program_for = c_export.program_for

    def spoilt(*arguments):
        program = program_for(*arguments)
        program.result_values[:, :-1] *= 1.01
        return program

    monkeypatch.setattr(c_export, "program_for", spoilt)
    with pytest.raises(dpc.DataError, match="an input was off by"):
        unstable(0.9, 5).to_c(tmp_path, "law", "double")


def pressure_log(level, gain):
    u = dpc.excitation((20, 60), past=10, horizon=20, samples=1000, hold=8)[0]
    noise = np.random.default_rng(0).normal(0, 0.02, 1000)
    return u, level + gain * (lfilter([0, 0, 0.03], [1, -1.6, 0.63], u - 40) + noise)


@pytest.mark.parametrize("form", ["solver", "regions", "lattice"])
@pytest.mark.parametrize("option", ["offset_free", "affine"])
def test_the_stated_error_holds_at_the_records_level(tmp_path, form, option):
    u, y = pressure_log(101_325, 10)
    options = {"control_horizon": 2, "order": 2, option: True}
    controller = dpc.ReducedDPCController(10, 6, Q=0.01, R_rate=0.1, u_bounds=(0, 100), **options)
    controller.fit((u, y))
    if form == "solver":
        export = controller.to_c(tmp_path, "law", "float", reference=True)
    else:
        law = controller.explicit(reference_bounds=(-np.inf, np.inf)).first_input()
        with warnings.catch_warnings(action="ignore"):
            export = law.to_c(tmp_path, "law", "float", form)
    points = np.array([np.r_[u[k - 6 : k], y[k - 6 : k], y[k]] for k in range(20, 300)])
    status, actual = evaluated(export, "float", points)
    error = np.abs(actual - [controller.solve(x[:-1], x[-1]).u[0] for x in points]).max()
    assert not status.any() and export.rounding_error / 1000 < error <= export.rounding_error
    if form == "solver":  # the readings' own rounding is all there is
        rounded = points.astype(np.float32).astype(float)
        assert_allclose(actual, [controller.solve(x[:-1], x[-1]).u[0] for x in rounded], atol=1e-3)


def test_a_regulator_is_judged_near_zero_wherever_its_record_drifted(tmp_path):
    u = np.random.default_rng(0).uniform(0, 1, 400)
    record = u, control.forced_response(INTEGRATORS, inputs=u).outputs
    controller = dpc.ReducedDPCController(5, 2, R=0.01, u_bounds=(-1, 1)).fit(record)
    assert record[1].mean() > 1e4
    assert controller.explicit().first_input().to_c(tmp_path, "law", "float").rounding_error < 1e-3
    points = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 4))
    status, actual = evaluated(controller.to_c(tmp_path, "solver", "float"), "float", points)
    assert not status.any()
    assert_allclose(actual, [controller.solve(x).u[0] for x in points], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_input_between_equal_bounds_is_given_in_any_unit(tmp_path, unit):
    controller = dpc.MPCController(5, R=unit**-2, u_bounds=(0.3 * unit, 0.3 * unit))
    export = controller.fit(control.ss(0.9, 1 / unit, 1, 0, 1)).to_c(tmp_path, "law", "float")
    status, u = evaluated(export, "float", np.linspace(-9, 9, 19)[:, None])
    assert not status.any() and u == pytest.approx(0.3 * unit)


def test_a_long_trial_shows_its_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LONG_RUN", 0.0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    unstable(0.9, 5).to_c(tmp_path, "law")
    assert "Trying the solver" in capsys.readouterr().err


# The export with its workspace in the open, and its limit on iterations a variable.
OPENED = """
long limit;
int sides[MOST_ACTIVE + 2];
real v[WIDTH];
int stopped(const real *parameter, real *u)
{
    int k, status;
    space.actives = space.iterations = 0;
    fill(space.v, 0, 0, WIDTH);
    status = law_evaluate(parameter, u);
    for (k = 0; k < space.actives; k++) sides[k + 2] = space.active[k];
    for (k = 0; k < WIDTH; k++) v[k] = space.v[k];
    sides[0] = space.iterations, sides[1] = space.actives;
    return status;
}
"""


@pytest.mark.thorough
@pytest.mark.skipif(not dpc.COMPILED, reason="interpreted, the twin sums in another order")
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    "name", ["heavy weights", "pendulum", "rate limited", "hard bounds", "adjustable heater"]
)
def test_the_twin_takes_the_same_steps_as_the_c(tmp_path, monkeypatch, name, dtype):
    controllers = {"rate limited": rate_limited(20, 1e4), "hard bounds": rate_limited(20, None)}
    case, held, verify_solver = controllers.get(name) or shipped(name), [], c_export.verify_solver
    monkeypatch.setattr(
        c_export, "verify_solver", lambda *x: held.append(x[0]) or verify_solver(*x)
    )
    source = case.to_c(tmp_path, "law", dtype, max_iterations=777).source.read_text()
    source = source.replace("MAX_ITERATIONS 777L", "MAX_ITERATIONS limit\nextern long limit;")
    source = source.replace(
        "workspace space, *const w = &space;", "workspace *const w = &space;"
    ).replace("} workspace;", "} workspace; workspace space;")
    (tmp_path / "open.c").write_text(source + OPENED)
    run(tmp_path, "gcc", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "open.c", "-o", "open.so")
    c, twin = ctypes.CDLL(str(tmp_path / "open.so")), ActiveSet(held[0])
    sides = (ctypes.c_int * (held[0].sizes["most_active"] + 2)).in_dll(c, "sides")
    real = np.ctypeslib.as_ctypes_type(TYPES[dtype])
    v, steps = (real * held[0].sizes["width"]).in_dll(c, "v"), 0
    for theta in case.points(60).astype(TYPES[dtype]):
        for limit in range(1, 777):
            ctypes.c_long.in_dll(c, "limit").value = limit
            u = np.full(case.controller.layout.inputs, np.nan, TYPES[dtype])
            status, result, _ = twin.evaluate(theta.astype(float), limit)
            assert (c.stopped(theta.ctypes, u.ctypes), sides[0]) == (status, twin.iterations)
            assert_allclose(u, result, atol=1e-4)  # the C also keeps to the rate bounds exactly
            if status != 4:
                break
            assert sides[2 : 2 + sides[1]] == twin.state()[0]
            assert_array_equal(v, twin.state()[1])
            steps += 1
    assert steps > 300
