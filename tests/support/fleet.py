"""The random loops of the reference cases, each made, identified and tuned only once."""

import warnings
from functools import cache

import dpc
from testbed import reference


@cache
def loop(seed):
    return reference.module("fleet").Loop(seed)


@cache
def identified(seed):
    with warnings.catch_warnings(action="ignore"):
        initial_input = loop(seed).u0 if loop(seed).test == "start_up" else None
        return dpc.identify(loop(seed).log, initial_input=initial_input)


@cache
def tuned(seed):
    """The controller, and the warnings that came with it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        controller = dpc.tune(identified(seed), (0, 100), progress=False)
    return controller, [str(x.message) for x in caught if x.category is dpc.DataWarning]


def on_the_true_plant(seed):
    """The sensitivity's peak, and the summed error after a load that moves the output by one."""
    peak, load_error, _, _ = loop(seed).judge_controller(tuned(seed)[0])
    return peak, load_error / abs(loop(seed).gain)
