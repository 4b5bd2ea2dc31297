"""How many samples each input takes to reach each output, and a horizon that ends before that.

A delay is the first sample at which an impulse at sample 0 shows: 0 with a direct term, 1 for a
plant without dead time, and infinite where no effect is seen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.errors import DataError
from dpc.identification.arx import ArxFit, impulse_responses
from dpc.prediction.linear_system import LinearSystem

#: In an exact model, a response below this share of the channel's largest is rounding.
ROUNDING_SHARE = 1e-9
#: On noisy data, a response has begun once it is this many standard errors from zero.
ONSET_STANDARD_ERRORS = 4.0
#: Those standard errors come from this many draws.
ONSET_DRAWS = 60
#: A controller is advised to sample so that a long dead time spans about this many samples.
ADVISED_DELAY_SAMPLES = 15


class Delays(NamedTuple):
    """The delay from each input to each output, in samples, as (outputs, inputs)."""

    estimated: Array
    certain: Array  # the part of that which cannot be a mere slow start


def exact_delays(system: LinearSystem) -> Array:
    """Return the delay from each input of an exactly known `system` to each output, as (p, m)."""
    growth = max(system.radius, 1.0)
    impulse = [system.D]
    state = system.B
    for _ in system.A:
        impulse.append(system.C @ state)
        state = system.A @ state / growth
    size = np.abs(impulse)
    peak = size.max(axis=0)
    # A channel may be nothing but rounding, which shows beside both its row and its column.
    neighbours = np.minimum(peak.max(axis=0), peak.max(axis=1, keepdims=True))
    is_real = peak > ROUNDING_SHARE * neighbours
    return np.where(is_real, np.argmax(size > ROUNDING_SHARE * peak, axis=0), np.inf)


def arx_delays(fit: ArxFit) -> Delays:
    """Return the delays at which the responses of a noisy `fit` rise out of their uncertainty."""
    with np.errstate(over="ignore", invalid="ignore"):
        impulses = impulse_responses([fit, *fit.draws(ONSET_DRAWS)], 2 * fit.past + 20)
        impulse = impulses[0]
        step = impulse.cumsum(axis=0)
        impulse_error = impulses[1:].std(axis=0)
        step_error = impulses[1:].cumsum(axis=1).std(axis=0)
    is_sharp = np.abs(impulse) > ONSET_STANDARD_ERRORS * impulse_error
    has_begun = is_sharp | (np.abs(step) > ONSET_STANDARD_ERRORS * step_error)
    estimated = np.full(impulse.shape[1:], np.inf)
    certain = estimated.copy()
    for i, j in np.argwhere(has_begun.any(axis=0)):
        first = int(np.argmax(has_begun[:, i, j]))
        is_sudden = bool(is_sharp[first, i, j])
        delay = _onset(impulse[:, i, j], step[:, i, j], first, is_sudden, fit.past)
        estimated[i, j] = delay
        certain[i, j] = _certain_delay(impulse[:, i, j], step_error[:, i, j], delay, is_sudden)
    return Delays(estimated, certain)


def _onset(impulse: Array, step: Array, first: int, is_sudden: bool, past: int) -> int:
    """Return the sample at which a response began that stands out from noise only at `first`.

    A slow response rises out of the noise late. It is followed back along a line if it sets in
    suddenly, and else along a parabola. The result is at most `past`.
    """
    risen = abs(step[first] - impulse[first])
    slope = abs(impulse[first] if is_sudden else impulse[first : first + 4].mean() / 2)
    hidden_samples = round(risen / slope) if slope else first
    return max(min(first - hidden_samples, past), min(first, 1))


def _certain_delay(impulse: Array, step_error: Array, delay: int, is_sudden: bool) -> int:
    """Return the part of an estimated `delay` within which the step response is surely small."""
    step = impulse.cumsum()
    soon_after = np.abs(step[delay : delay + 6]).max()
    if is_sudden and abs(impulse[delay]) > 0.1 * soon_after > 0.5 * step_error[delay]:
        return delay
    upper_bound = np.abs(step[:delay]) + 2 * step_error[:delay]
    return int(np.argmax(np.append(upper_bound > 0.2 * soon_after, True)))


def short_horizon_findings(
    delays: Array, horizon: int, inputs: Sequence[str], outputs: Sequence[str]
) -> list[Finding]:
    """Return a finding for each input or output whose `delays` all outlast the `horizon`."""
    by_input = zip(inputs, delays.min(axis=0), strict=True)
    signals = [(name, delay, "reaches no output") for name, delay in by_input]
    shortest_named = horizon
    if np.any(delays < horizon):
        by_output = zip(outputs, delays.min(axis=1), strict=True)
        signals += [(name, delay, "answers no input") for name, delay in by_output]
        # Beside channels that work, two samples are the mark of a second-order lag and no delay.
        shortest_named = max(horizon, 3)
    return [
        Finding(
            "dead_time",
            name,
            f"horizon={horizon} ends within the dead time: {name} {symptom} before sample "
            f"{delay:.0f}, so the controller cannot see what its moves do. Set horizon well above "
            f"{delay:.0f}, or sample more slowly.",
        )
        for name, delay, symptom in signals
        if shortest_named <= delay < np.inf
    ]


def long_delay_error(samples: int, dt: float | None) -> DataError:
    """Return the error for a delay of too many `samples` of `dt`, advising a sample time."""
    factor = -(-samples // ADVISED_DELAY_SAMPLES)
    return DataError(
        f"The plant has a dead time or a late effect of about {samples} samples, and a controller "
        f"would have to remember them all. Give tune sample_time={factor * (dt or 1):g}."
    )
