"""Requests past a limit of size, and records far too short, are refused before any work."""

import control
import numpy as np
import pytest

import dpc
from dpc.data import rank

U, Y = np.random.default_rng(0).normal(size=(2, 30_000))
PLANT = control.ss(0.9, 1, 1, 0, 1)


@pytest.fixture(autouse=True)
def no_deep_matrix(monkeypatch):
    hankel = rank.hankel

    def shallow(records, depth, *arguments, **options):
        assert depth <= 100
        return hankel(records, depth, *arguments, **options)

    monkeypatch.setattr(rank, "hankel", shallow)


@pytest.mark.parametrize(
    ("horizon", "past", "message"),
    [(2001, 4, "horizon is 2001, and the limit is 2000"), (9, 1001, "past is 1001")],
)
@pytest.mark.parametrize(
    "request_",
    [
        lambda horizon, past: dpc.MPCController(horizon, past, R=1).fit(PLANT),
        lambda horizon, past: dpc.ReducedDPCController(horizon, past, R=1).fit((U, Y)),
        lambda horizon, past: dpc.DeePCController(horizon, past, R=1).fit((U, Y)),
        lambda horizon, past: dpc.report((U, Y), horizon, past),
        lambda horizon, past: dpc.excitation((0, 1), horizon=horizon, past=past),
    ],
)
def test_a_horizon_or_window_past_its_limit_is_refused(request_, horizon, past, message):
    with pytest.raises(dpc.LimitError, match=message):
        request_(horizon, past)


def test_too_many_signals_are_refused_alone_and_with_the_horizon():
    wide = np.zeros((1000, 150))
    with pytest.raises(dpc.LimitError, match="number of signals is 300"):
        dpc.report((wide, wide))
    with pytest.raises(dpc.LimitError, match="number of signals is 300"):
        dpc.MPCController(5, R=1).fit((wide, wide))
    with pytest.raises(dpc.LimitError, match="× the number of signals is 20000"):
        dpc.MPCController(1000, R=1).fit(control.ss(*[np.eye(10) / 2] * 3, 0, 1))
    with pytest.raises(dpc.LimitError, match="Lower samples or hold"):
        dpc.excitation((0, 1), horizon=5, past=2, hold=10**9)


@pytest.mark.parametrize("horizon", [747, 1400, 5000])
def test_a_record_that_is_far_too_short_is_told_so(horizon):
    with pytest.raises(dpc.DataError, match="too short: it has 1500 samples"):
        dpc.ReducedDPCController(horizon, 4, R=1).fit((U[:1500], Y[:1500]))
