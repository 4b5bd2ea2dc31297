"""What is unusual in a plant, as additions to the criterion.

Where a record says little of an effect, a fit would give it any shape at all. These mild penalties
then keep it ordinary. A record that does show something unusual outweighs them with ease.
"""

import math

from dpc.identification.lags import LagPath
from dpc.identification.output_model import OutputModel

#: Samples show a swing only if its period is at least this many of them.
SHORTEST_PERIOD = 3.0
#: A swing that the record cannot show costs this, times the square of its missing log damping.
UNSEEN_SWING_PENALTY = 40.0
#: The best of many sharp resonances fits noise well. Each factor of e in sharpness costs this.
RINGING_PENALTY = 5.0
#: Lags that outlast half the record cost this, times the square of the logarithm by which they do.
LONG_LAG_PENALTY = 3.0
#: Several effects that all outlast the record are an integrator, whose lags would disagree by
#: chance and ruin an estimate of the state. Each factor of e then costs this more.
RAMP_LIKE_PENALTY = 8.0
#: A slow tail beside quicker lags looks like drift, if it outlasts this share of the record.
TAIL_SHARE = 0.125
#: Each further factor of e costs this.
SLOW_TAIL_PENALTY = 8.0
#: A lead is outsized if it is this many times the lags.
OUTSIZED_LEAD_RATIO = 2.5
#: The effects on one output are about equally quick. A difference costs this, times its logarithm.
UNLIKE_LAGS_PENALTY = 2.0


def oddness(model: OutputModel, samples: int) -> float:
    """Return the penalty for the shapes in one output's `model`, from a record this long."""
    paths = model.paths
    times = [math.log(path.response_time + 1) for path in paths]
    usual = sum(times) / max(len(times), 1)
    unlike = sum(math.hypot(time - usual, 0.5) - 0.5 for time in times)
    too_long = sum(max(time - math.log(samples / 2), 0) ** 2 for time in times)
    if model.noise.size > 1 and not model.integrates:  # a load is no slower than the plant
        too_long += max(model.noise[1] - max(times, default=0.0), 0) ** 2
    for load in model.loads:  # nor is one that takes a way of its own
        too_long += max(math.log(load.path.response_time + 1) - max(times, default=0.0), 0) ** 2
    tails = [time for time, path in zip(times, paths, strict=True) if path.form.has_zero]
    slow_tails = sum(max(time - math.log(TAIL_SHARE * samples), 0) for time in tails)
    ramp_like = max(min(times) - math.log(samples), 0) if len(times) > 1 else 0.0
    swings = sum(_swing_penalty(path, samples) for path in paths)
    return (
        UNLIKE_LAGS_PENALTY * unlike
        + LONG_LAG_PENALTY * too_long
        + SLOW_TAIL_PENALTY * slow_tails
        + RAMP_LIKE_PENALTY * ramp_like
        + swings
    )


def _swing_penalty(path: LagPath, samples: int) -> float:
    """Return the penalty on a `path` that rings, above all if these `samples` could not show it."""
    if path.form.lags < 2 or path.shape[2] >= 0:
        return 0.0
    lacking_damping = -path.shape[2]  # as a logarithm
    period = 2 * math.pi * math.exp(path.shape[1])
    out_of_sight = max(math.log(SHORTEST_PERIOD / period), math.log(2 * period / samples), 0)
    unseen = min(3 * out_of_sight, lacking_damping) ** 2
    return UNSEEN_SWING_PENALTY * unseen + RINGING_PENALTY * max(lacking_damping - 1, 0)


def has_outsized_lead(path: LagPath) -> bool:
    """Say whether a complete `path` does nearly all of its moving through its lead.

    Its gain is then a small difference of large terms, and more often the work of a drifting load.
    """
    return abs(path.lead) > OUTSIZED_LEAD_RATIO * path.response_time
