"""How many samples each input takes to reach each output, and a horizon that ends before."""

from collections.abc import Sequence

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.identification.arx import ArxModel, impulse_responses
from dpc.prediction.linear_system import LinearSystem

#: In an exact model, a response this far below the channel's largest is rounding.
NO_RESPONSE = 1e-9
#: On noisy data, a response has begun once it is this many standard errors from zero.
SIGNIFICANT = 4.0


def exact_dead_time(model: LinearSystem) -> Array:
    """The first sample, (p, m), at which an impulse at sample 0 shows; infinite for never."""
    growth = max(model.radius, 1.0)
    impulse, state = [model.D], model.B
    for _ in model.A:
        impulse.append(model.C @ state)
        state = model.A @ state / growth
    size = np.abs(impulse)
    peak = size.max(axis=0)
    # A channel may be nothing but rounding, which shows beside both its row and its column.
    real = peak > NO_RESPONSE * np.minimum(peak.max(axis=0), peak.max(axis=1, keepdims=True))
    return np.where(real, np.argmax(size > NO_RESPONSE * peak, axis=0), np.inf)


def noisy_dead_time(model: ArxModel) -> tuple[Array, Array]:
    """The same as the record shows it; and the part of it that is surely no mere slow start."""
    steps = 2 * model.past + 20
    with np.errstate(over="ignore", invalid="ignore"):
        impulses = impulse_responses([model, *model.drawn(60)], steps)
        impulse, step = impulses[0], impulses[0].cumsum(axis=0)
        pulse_error, step_error = impulses[1:].std(axis=0), impulses[1:].cumsum(axis=1).std(axis=0)
    sharp, risen = (
        np.abs(impulse) > SIGNIFICANT * pulse_error,
        np.abs(step) > SIGNIFICANT * step_error,
    )
    delays = np.full(impulse.shape[1:], np.inf)
    sure = delays.copy()
    for i, j in np.argwhere((sharp | risen).any(axis=0)):
        first = int(np.argmax((sharp | risen)[:, i, j]))
        # A slow response rises out of the noise late: follow it back to where it began, along a
        # line if it sets in sharply, and else along a parabola.
        sudden, earlier = sharp[first, i, j], abs(step[first, i, j] - impulse[first, i, j])
        slope = abs(impulse[first, i, j] if sudden else impulse[first : first + 4, i, j].mean() / 2)
        earlier = round(earlier / slope) if slope else first
        delay = delays[i, j] = sure[i, j] = max(min(first - earlier, model.past), min(first, 1))
        later = np.abs(step[delay : delay + 6, i, j]).max()
        if not (sudden and abs(impulse[delay, i, j]) > 0.1 * later > 0.5 * step_error[delay, i, j]):
            possible = np.abs(step[: delay + 1, i, j]) + 2 * step_error[: delay + 1, i, j]
            sure[i, j] = np.argmax(np.append(possible[:-1] > 0.2 * later, True))
    return delays, sure


def short_horizon(
    delays: Array, horizon: int, inputs: Sequence[str], outputs: Sequence[str]
) -> list[Finding]:
    """The inputs that reach no output within the horizon, and outputs that no input reaches."""
    late = [
        (name, d, "reaches no output") for name, d in zip(inputs, delays.min(axis=0), strict=True)
    ]
    reached = np.any(delays < horizon)
    if reached:
        late += [
            (x, d, "answers no input") for x, d in zip(outputs, delays.min(axis=1), strict=True)
        ]
    return [
        Finding(
            "dead_time",
            name,
            f"horizon={horizon} ends within the dead time: {name} {what} before sample "
            f"{delay:.0f}, so the controller cannot see what its moves do. Set horizon well above "
            f"{delay:.0f}, or sample more slowly.",
        )
        for name, delay, what in late
        # Beside channels that work, two samples are the mark of a second-order lag and no delay.
        if max(horizon, 3 * reached) <= delay < np.inf
    ]
