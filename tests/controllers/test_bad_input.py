"""Bad options, data and arguments get an error that names the cause and the remedy."""

import re

import control
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dpc
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, KINDS, record_of, simulate

PLANT = DOUBLE_INTEGRATOR.system
OPTIONS = DOUBLE_INTEGRATOR.options | {"past": 2}
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"past": -1}, "past"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is indefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": np.nan}, "Q holds NaN"),
        ({"R": -1}, "R is indefinite or negative"),
        ({"R": 0}, "R or R_rate must be positive definite"),
        ({"R": [1, 1], "u_bounds": ([0, 0, 0], 1)}, "different numbers of channels"),
        ({"u_bounds": (1, -1)}, "u_bounds is empty"),
        ({"u_bounds": 1}, r"u_bounds must be \(lower, upper\)"),
        ({"y_bounds": (np.nan, 1)}, "y_bounds holds NaN"),
        ({"y_bounds": dpc.Polyhedron([[1], [-1]], [0, -1])}, "y_bounds is empty"),
        ({"soft_outputs": 0}, "soft_outputs"),
        ({"control_horizon": 6}, "exceeds horizon"),
        ({"control_horizon": [1, 1, 4]}, "covers 6 samples, which exceeds horizon"),
        ({"control_horizon": [1, 0, 2]}, "Each block in control_horizon must be at least 1"),
        ({"control_horizon": [1, 1.5]}, "Each block in control_horizon must be an integer"),
        ({"control_horizon": []}, "control_horizon is empty"),
        ({"control_horizon": 2, "du_bounds": (0.1, 1)}, "du_bounds exclude zero"),
        ({"offset_free": True, "past": 1}, "at least two samples"),
        ({"order": "best"}, "order must be"),
        ({"affine": "yes"}, "affine"),
        ({"lambda_x": 1}, "lambda_x"),
    ],
)
def test_a_bad_option_is_refused_at_construction(kind, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(**OPTIONS | changes)


def test_options_of_one_controller_are_not_ignored_by_another():
    with pytest.raises(TypeError, match="Phi"):
        dpc.MPCController(**OPTIONS, Phi=2)
    with pytest.raises(TypeError, match="lambda_g"):
        dpc.ReducedDPCController(**OPTIONS, lambda_g=1)
    with pytest.raises(ValueError, match="Phi is singular"):
        dpc.ReducedDPCController(**OPTIONS, Phi=np.ones((5, 5)))


@every_kind
@pytest.mark.parametrize("samples", [10, 12, 16])
def test_a_short_record_is_told_the_length_that_works(kind, samples):
    with pytest.raises(dpc.DataError, match=rf"too short: it has {samples} .* at least 17"):
        kind(**OPTIONS).fit(record_of(PLANT, samples))
    assert len(kind(**OPTIONS).fit(record_of(PLANT, 17)).explicit()) == 33


@every_kind
@pytest.mark.parametrize(("signal", "order"), [(np.ones_like, 1), (np.sin, 2), (np.zeros_like, 0)])
def test_a_poor_input_is_told_the_order_reached_and_needed(kind, signal, order):
    u = signal(np.arange(100.0))[None]
    with pytest.raises(dpc.DataError, match=rf"does not excite .* order {order}, and order \d+"):
        kind(**OPTIONS).fit((u, simulate(PLANT, u, [1, 0.1])[0]))


@every_kind
def test_a_window_below_the_lag_is_refused(kind):
    with pytest.raises(dpc.DataError, match="past=1 is below .* index of 2 .* at least 2"):
        kind(**OPTIONS | {"past": 1}).fit(record_of(PLANT, 100))
    with pytest.raises(dpc.DataError, match="too short for offset_free.* at least 3"):
        kind(5, 2, R_rate=1, offset_free=True).fit(record_of(PLANT, 100))


@every_kind
def test_bad_data_leave_the_controller_as_it_was(kind):
    controller, record = DOUBLE_INTEGRATOR.from_data(kind), record_of(PLANT, 60)
    before, u, y = controller.solve([0, 0, 1, 1]).inputs, record.inputs, record.outputs
    for data, message in [
        ((u, np.where(np.arange(60) == 7, np.nan, y)), "NaN at sample 7"),
        ((u + np.inf, y), "infinity at sample 0"),
        ((u, y[:, 1:]), "60 samples and y has 59"),
        ((u[None], y), "has shape"),
        ("log.csv", "Data must be"),
        ([], "empty"),
        ([record, record_of(COUPLED, 60)], "Record 1 has 2 inputs"),
        ([record, record[::2]], "sample time"),
        (record[:9], "too short"),
    ]:
        with pytest.raises(dpc.DataError, match=message):
            controller.fit(data)
    assert_array_equal(controller.solve([0, 0, 1, 1]).inputs, before)


@every_kind
def test_bad_arguments_of_solve_are_named(kind):
    controller = DOUBLE_INTEGRATOR.from_data(kind)
    for arguments, message in [
        ((np.array([0, 0, np.nan, 0]),), "xi holds NaN"),
        (([0, 0, np.inf, 0],), "xi holds inf"),
        (([0, 0, 0],), "xi has shape"),
        ((np.zeros(4), np.ones(99)), "reference has shape"),
        ((np.zeros(4), np.nan), "reference holds NaN"),
        ((np.zeros(4), None, 1.0), "window ends with"),
    ]:
        with pytest.raises(dpc.DataError, match=message):
            controller.solve(*arguments)
    with pytest.raises(dpc.InfeasibleError, match="y_bounds.*soft_outputs"):
        controller.solve([0, 0, 10, 20])


@every_kind
def test_use_before_fit_is_refused(kind):
    c = kind(**OPTIONS)
    xi, record = np.zeros(4), record_of(PLANT, 30)
    for use in (
        *(c.explicit, c.to_iosystem, lambda: c.qp, lambda: c.solve(xi)),
        *(lambda: c.predict(xi, np.zeros(5)), lambda: c.score(record)),
        lambda: dpc.RecedingHorizon(c),
    ):
        with pytest.raises(dpc.NotFittedError, match=re.escape("fit(data)")):
            use()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (control.ss(-1, 1, 1, 0), "continuous-time.*c2d"),
        (control.tf(1, [1, 1]), "continuous-time"),
        (control.ss(np.diag([0.5, 0.9]), [[1], [1]], [[1, 0]], 0, 1), "unobservable.* 1 of its 2"),
        (control.ss(np.nan, 1, 1, 0, 1), "A holds NaN"),
        (control.ss(np.eye(3, k=1), [[0], [0], [1]], [[1, 0, 0]], 0, 1), "lag .* at least 3"),
    ],
)
def test_an_unusable_model_is_refused(model, message):
    with pytest.raises(dpc.DataError, match=message):
        dpc.MPCController(**OPTIONS).fit(model)


def test_with_the_state_given_neither_a_hidden_mode_nor_a_long_chain_is_refused():
    speed_only = control.ss(PLANT.A, PLANT.B, [[0, 1]], 0, 1)
    assert dpc.MPCController(2, R=1).fit(speed_only).solve([7, 1]).u == pytest.approx(-0.5)
    A = 0.6 * np.eye(30) + 0.2 * (np.eye(30, k=1) + np.eye(30, k=-1))
    rod = control.ss(A, np.eye(30, 1), np.eye(1, 30, 29), 0, 1)
    with pytest.warns(dpc.DataWarning, match="horizon=5 ends within the dead time"):
        controller = dpc.MPCController(5, R=1).fit(rod)
    assert controller.solve(np.ones(30)).outputs[0, 0] == 1


def test_only_mpc_takes_a_model():
    with pytest.raises(dpc.DataError, match="Only MPCController"):
        dpc.ReducedDPCController(**OPTIONS).fit(PLANT)


def test_weights_for_another_number_of_channels_are_refused():
    with pytest.raises(dpc.DataError, match="Q is written for 3 channels, but there are 2"):
        dpc.MPCController(5, Q=[1, 2, 3], R=1).fit(COUPLED)


def test_soft_outputs_without_bounds_earn_a_warning():
    with pytest.warns(dpc.DataWarning, match="no effect without y_bounds"):
        dpc.MPCController(5, R=1, soft_outputs=10)


def test_bounds_that_the_record_never_reaches_earn_a_warning():
    u = dpc.excitation((30, 50), past=2, horizon=5, samples=100)
    record = control.forced_response(control.tf(0.1, [1, -0.9], 1), inputs=u)
    in_per_cent = dpc.ReducedDPCController(5, 1, R=1, u_bounds=(0, 35)).fit(record)
    with pytest.warns(dpc.DataWarning, match="between 30 and 50 .* u_bounds, 0 to 1"):
        as_a_share = in_per_cent.replace(u_bounds=(0, 1))
    with pytest.warns(dpc.DataWarning, match="never within u_bounds"):
        as_a_share.fit(record)
