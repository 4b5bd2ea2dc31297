"""A law of each kind, computed once."""

import functools

import numpy as np

import dpc
from dpc.law.verification import sample_parameters
from testbed.plants import COUPLED, DOUBLE_INTEGRATOR, PLANTS, record_of

_RATE = {"R_rate": 1, "du_bounds": (-0.4, 0.4), "horizon": 6, "control_horizon": 2}
_MAKERS = {
    "paper": lambda: DOUBLE_INTEGRATOR.from_data().explicit(),
    "reference": lambda: DOUBLE_INTEGRATOR.from_data().explicit(reference_bounds=(-5, 5)),
    "offset_free": lambda: offset_free_controller().explicit(reference_bounds=(-2, 2)),
    "two_inputs": lambda: (
        dpc.ReducedDPCController(3, 2, R=0.1, u_bounds=(-1, [0.5, 1]), y_bounds=(-3, 3))
        .fit(record_of(COUPLED, 100))
        .explicit()
    ),
    "state": lambda: DOUBLE_INTEGRATOR.mpc(**_RATE).explicit(reference=1),
    "unbounded": lambda: PLANTS["double_integrator_free"].from_data().explicit(),
    "linear": lambda: DOUBLE_INTEGRATOR.from_data(u_bounds=None, y_bounds=None).explicit(),
}
NAMES = list(_MAKERS)
#: Of the window of the paper's law: its bounds.
PAPER_RANGES = [-1, -1, -25, -25], [1, 1, 25, 25]


def offset_free_controller():
    controller = dpc.ReducedDPCController(past=3, u_bounds=(-1, 1), offset_free=True, **_RATE)
    return controller.fit(record_of(COUPLED, 100))


@functools.cache
def law_named(name):
    return _MAKERS[name]()


def points_of(law, count):
    """Parameters inside regions, on facets, just beyond them and at large."""
    return sample_parameters(law._table, count, np.random.default_rng(0))
