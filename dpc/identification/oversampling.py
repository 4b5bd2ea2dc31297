"""Whether a record is sampled far faster than its plant moves, and how to resample it."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dpc.common.arrays import Array
from dpc.data.findings import Finding
from dpc.data.trajectory import signals_of
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.examined import ExaminedRecords

#: A plant is well sampled if it rises to 63 % within about this many samples.
GOOD_RISE_SAMPLES = 15
#: It is oversampled if it takes more than this many, unless a few samples show its move above the
#: noise: quick feedback then pays.
SLOW_RISE_SAMPLES = 100
#: It is oversampled in any case if it takes more than this many.
FAR_TOO_SLOW_RISE_SAMPLES = 400
#: A well-sampled plant shows its move within this many samples.
GOOD_ONSET_SAMPLES = 8
#: A plant that never settles within the record is oversampled if that takes more than this many.
SLOW_ONSET_SAMPLES = 40
#: A move shows once it is this many times the noise.
VISIBLE_NOISE_RATIO = 3.0
#: An effect counts if a usual move of the input moves the output by this share of its deviation.
STRONG_EFFECT_SHARE = 0.3
#: A quick one counts too, if it moves the output by this many times the noise.
CLEAR_NOISE_RATIO = 10.0
#: The step response is followed for at most this many samples.
MOST_STEP_SAMPLES = 20_000
#: Under feedback a drifting load can pass for a slow plant, so this many draws must be slow too.
AGREEING_DRAWS = 10

#: Given a number of draws and of samples, this yields step responses, the best plant's first.
StepResponses = Callable[[int, int], Iterator[Array]]


def oversampling_findings(
    step_responses: StepResponses, noise: Array, examined: ExaminedRecords, dt: float | None
) -> list[Finding]:
    """Return a finding if even the quickest effect of a model with the sample time `dt` is slow.

    `noise` is the standard deviation of each output's innovations.
    """
    record_dt = examined.records[0].dt or 1
    model_dt = dt or 1
    longest = max(map(len, examined.records))
    samples = min(int(longest * record_dt / model_dt), MOST_STEP_SAMPLES)
    if samples < 2 * SLOW_RISE_SAMPLES:
        return []
    responses = step_responses(DESIGN_DRAWS, samples)
    factor = _resampling_factor(next(responses), noise, examined)
    if not factor:
        return []
    if examined.diagnosis.feedback:
        drawn = islice(responses, AGREEING_DRAWS)
        if any(_resampling_factor(steps, noise, examined) <= factor / 2 for steps in drawn):
            return []
    advised_dt = factor * model_dt
    message = (
        "The record is sampled far faster than the plant moves, so a window and a horizon of any "
        f"usual length see little but noise. Give tune sample_time={advised_dt:g}, or use "
        f"record.resample({round(advised_dt / record_dt)}); and run the controller at that rate."
    )
    return [Finding("oversampled", None, message)]


def _resampling_factor(unit_steps: Array, noise: Array, examined: ExaminedRecords) -> int:
    """Return the factor by which to sample a plant with these step responses more slowly.

    Return zero if there is no need.
    """
    deviations = signals_of(examined.records).std(axis=1)
    input_sizes, output_sizes = np.split(deviations, [examined.input_count])
    steps = np.abs(unit_steps) * input_sizes
    is_strong = steps[-1] > STRONG_EFFECT_SHARE * output_sizes[:, None]
    # A small quick valve beside a large slow one needs the fast rate, however small its share is.
    is_quick = steps[GOOD_ONSET_SAMPLES] >= 0.63 * steps[-1]
    is_strong |= is_quick & (steps[-1] > CLEAR_NOISE_RATIO * noise[:, None])
    if not (np.isfinite(steps).all() and is_strong.any()):
        return 0
    onset = np.argmax(steps > VISIBLE_NOISE_RATIO * noise[:, None], axis=0)[is_strong].min()
    rise = np.argmax(steps >= 0.63 * steps[-1], axis=0)[is_strong].min()
    settles = rise < len(steps) / 4
    if settles:
        too_slow = SLOW_RISE_SAMPLES if onset >= GOOD_ONSET_SAMPLES else FAR_TOO_SLOW_RISE_SAMPLES
        return round(rise / GOOD_RISE_SAMPLES) if rise > too_slow else 0
    if onset > SLOW_ONSET_SAMPLES and not examined.diagnosis.feedback:
        return round(onset / GOOD_ONSET_SAMPLES)
    return 0
