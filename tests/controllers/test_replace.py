"""A new controller with some options changed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from dpc.design import from_record
from testbed.plants import COUPLED, KINDS, record_of

EXACT, NOISY = record_of(COUPLED, 150), record_of(COUPLED, 300, noise=0.02)
OPTIONS = {"horizon": 6, "past": 4, "R_rate": 0.3, "u_bounds": (-1, 1)}
OF_THE_COST = [
    {"R_rate": 2, "Q": [1, 0]},
    {"u_bounds": (0.1, 0.4), "du_bounds": (-2, 2)},
    {"y_bounds": (-0.2, 0.2), "soft_outputs": 10, "control_horizon": [1, 2, 3]},
    {"R": 0.5, "input_target": "steady", "terminal_cost": "lqr"},
]
OF_LEARNING = [
    {"horizon": 9},
    {"past": 5, "order": 3},
    {"offset_free": True, "current_output": True},
]


def options_for(kind):
    return OPTIONS | ({"lambda_proj": 100, "lambda_y": 1e3} if kind is dpc.DeePCController else {})


def assert_alike(actual, expected):
    assert actual.layout == expected.layout
    xi = 0.1 * np.cos(np.arange(expected.layout.xi_size))
    given = {"reference": [1, -1], "output": [0.1, 0] if expected.current_output else None}
    assert_allclose(actual.solve(xi, **given).inputs, expected.solve(xi, **given).inputs, atol=1e-9)


@pytest.mark.parametrize("changes", OF_THE_COST + OF_LEARNING)
@pytest.mark.parametrize(
    ("kind", "data"), [(KINDS[0], COUPLED), *((x, y) for x in KINDS for y in (EXACT, NOISY))]
)
def test_it_gives_what_a_new_fit_gives_and_leaves_the_old_one(kind, data, changes):
    options = options_for(kind)
    old = kind(**options).fit(data)
    assert_alike(old.replace(**changes), kind(**options | changes).fit(data))
    assert_alike(old, kind(**options).fit(data))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("changes", OF_THE_COST)
def test_cost_and_bounds_need_no_record_and_learn_nothing(kind, changes, monkeypatch):
    options = options_for(kind) | {"affine": True}
    expected = kind(**options | changes).fit(NOISY)
    old = pickle.loads(pickle.dumps(kind(**options).fit(NOISY)))
    monkeypatch.setattr(from_record, "checked_matrices", None)
    assert_alike(old.replace(**changes, past=4), expected)


def test_a_pickle_learns_again_from_what_it_kept_or_says_that_it_cannot():
    def restored(kind, data, **more):
        return pickle.loads(pickle.dumps(kind(**OPTIONS, **more).fit(data)))

    for kind, data in ((dpc.ReducedDPCController, NOISY), (dpc.MPCController, COUPLED)):
        assert_alike(restored(kind, data).replace(past=3), kind(**OPTIONS | {"past": 3}).fit(data))
    for old in (restored(KINDS[0], NOISY), restored(KINDS[2], NOISY, offset_free=True)):
        with pytest.raises(dpc.DataError, match="past needs the record.*no longer has"):
            old.replace(past=3)


def test_a_controller_that_is_not_fitted_gives_another():
    new = dpc.DeePCController(**OPTIONS).replace(lambda_g=2, Q=[1, 3])
    assert (new.lambda_g, new.Q, new.horizon) == (2, [1, 3], 6)
    with pytest.raises(dpc.NotFittedError):
        new.solve(np.zeros(16))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain": 2}, "no option 'gain'"),
        ({"R_rate": 0}, "must be positive definite"),
        ({"Q": [1, 2, 3]}, "Q is written for 3 channels"),
        ({"soft_outputs": [1, 2, 3], "y_bounds": (-9, 9)}, "soft_outputs has shape"),
        ({"terminal_cost": np.eye(8)}, "a record has no states"),
        ({"lambda_proj": 0}, "without a regulariser"),
        ({"estimator": "one_step"}, "no estimator"),
    ],
)
def test_a_bad_change_is_refused_at_once(changes, message):
    old = dpc.DeePCController(**OPTIONS, lambda_proj=100).fit(NOISY)
    with pytest.raises((TypeError, ValueError), match=message):
        old.replace(**changes)
    assert (old.R_rate, old.lambda_proj) == (0.3, 100)
