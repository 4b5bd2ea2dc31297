"""Telling a sticking valve from tight tuning, in a loop that swings.

Tight tuning gives two sines, which a linear plant explains. A sticking valve gives a triangular
input and a square flow, which the model explains only with play in that input.
"""

from itertools import product

import numpy as np

from dpc.data.trajectory import Trajectory
from dpc.identification.valves import Valve
from dpc.monitoring.change import TIME_RATIOS
from dpc.monitoring.expectation import Expectation
from dpc.monitoring.stretch_fit import RESPONSE_FACTOR, StretchFit, slowed

#: The cause is sought within this many periods,
EXAMINED_PERIODS = 4
#: or within this many samples if that is more.
LEAST_SAMPLES = 120
#: A valve's play is tried at these shares of its input's swing.
PLAY_SHARES = np.geomspace(0.1, 0.98, 48)
#: A sound valve may have this share of its range as play.
USUAL_PLAY_SHARE = 0.005
#: Play is believed if it lowers the deviance by this much, against the best linear plant.
PLAY_EVIDENCE = 20.0


def sticking_valve(
    swinging: Trajectory, output: int, period: float, expectation: Expectation
) -> Valve | None:
    """Return the play in an input that explains a swing of `output`; None if a linear plant does.

    `swinging` is a stretch of the log, and `period` is in its samples.
    """
    length = min(max(EXAMINED_PERIODS * period, LEAST_SAMPLES), expectation.longest_simulation)
    piece = swinging[-int(length) :]
    samples = len(piece)
    steps = expectation.step_responses(piece, RESPONSE_FACTOR * samples)[0, :, output]
    fit = StretchFit(piece.outputs[output], steps, expectation.layout.commanded)

    least_linear = np.inf
    delays = np.unique(np.linspace(0, period / 4, 7).round().astype(int))
    for time_ratio, delay in product(TIME_RATIOS[::2], delays):
        late = np.pad(piece.inputs, [(0, 0), (delay, 0)], mode="edge")[:, :samples]
        deviance = fit.factors(fit.answers(late, slowed(steps, time_ratio))).deviance
        least_linear = min(least_linear, deviance)

    def deviance_with(valve: Valve) -> float:
        # Earlier samples show where the stem stands as the piece begins.
        u = swinging.inputs[valve.input, -2 * samples :]
        stems = piece.inputs.copy()
        stems[valve.input] = valve.stem(u - u[0])[-samples:]
        factors = fit.factors(fit.answers(stems))
        return factors.deviance if factors.evidence[valve.input] > 0 else np.inf

    choices = product(expectation.layout.commanded, PLAY_SHARES.tolist(), (False, True))
    valves = (Valve(i, share * np.ptp(piece.inputs[i]), slips) for i, share, slips in choices)
    best = min(valves, key=deviance_with)
    input_range = expectation.input_ranges[expectation.layout.commanded.index(best.input)]
    is_usual = np.isfinite(input_range) and best.width < USUAL_PLAY_SHARE * input_range
    return best if deviance_with(best) < least_linear - PLAY_EVIDENCE and not is_usual else None
