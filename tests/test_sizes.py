"""An absurd size gets a clear error at once, and never exhausts the memory."""

import control
import pytest

import dpc

LAG = control.tf(0.1, [1, -0.9], 1)
SIGNAL = {"bounds": (0, 1), "past": 2, "horizon": 2}


def plain(**options):
    return dpc.MPCController(**{"horizon": 3, "past": 2, "R_rate": 1} | options)


CALLS = {
    "horizon": lambda n: plain(horizon=n).fit(LAG),
    "past": lambda n: plain(past=n).fit(LAG),
    "control_horizon": lambda n: plain(control_horizon=range(1, n)),
    "y_bounds_at": lambda n: plain(y_bounds=(0, 1), y_bounds_at=range(n)),
    "Q": lambda n: plain(Q=n**40),
    "max_sensitivity": lambda n: dpc.tune(LAG, (0, 1), max_sensitivity=n**40),
    "steps": lambda n: dpc.simulate(plain().fit(LAG), reference=1, steps=n),
    "samples": lambda n: plain().fit(LAG).explicit().verify(plain().fit(LAG), n),
    "threads": lambda n: plain().fit(LAG).explicit(threads=n),
    "points": lambda n: dpc.ScheduledController(plain(), "y[0]", n),
    "levels": lambda n: dpc.excitation(**SIGNAL, levels=n),
    "hold": lambda n: dpc.excitation(**SIGNAL, hold=n),
    "order": lambda n: dpc.excitation(**SIGNAL, order=n),
}


@pytest.mark.parametrize("size", [10**13, 10**30])
@pytest.mark.parametrize("name", CALLS)
def test_it_is_refused_by_name(name, size):
    with pytest.raises((dpc.LimitError, ValueError), match=name):
        CALLS[name](size)


def test_a_loop_may_bridge_for_ever():
    assert dpc.RecedingHorizon(plain().fit(LAG), bridge=10**30).step(0.0) == 0
