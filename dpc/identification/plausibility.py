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
#: Lags that outlast half the record cost this, times the square of the logarithm by which they do.
LONG_LAG_PENALTY = 3.0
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
    unseen_swings = sum(_unseen_swing(path, samples) for path in paths)
    return (
        UNLIKE_LAGS_PENALTY * unlike
        + LONG_LAG_PENALTY * too_long
        + UNSEEN_SWING_PENALTY * unseen_swings
    )


def _unseen_swing(path: LagPath, samples: int) -> float:
    """Say how far `path` rings too fast for any samples, or too slowly for this many of them.

    That is the square of the logarithm by which its damping falls short; mostly it is zero.
    """
    if path.form.lags < 2 or path.shape[2] >= 0:
        return 0.0
    period = 2 * math.pi * math.exp(path.shape[1])
    beyond = max(math.log(SHORTEST_PERIOD / period), math.log(2 * period / samples), 0)
    return min(3 * beyond, -path.shape[2]) ** 2


def mimics_a_slow_lag(path: LagPath) -> bool:
    """Say whether a complete `path` integrates, but does most of its moving through its lead.

    It is then more often a lag with a slow tail.
    """
    return path.form.integrates and abs(path.lead) > 2 * path.response_time
