"""Further kinds of plant for the random fleet, most of them beyond lags and a dead time."""

import numpy as np

from testbed import reference

FAMILIES = (
    "many_lags",
    "recycle",
    "two_resonances",
    "diffusion",
    "drum",
    "shaft",
    "three_scales",
)


def _sum_of_lags(gains, times):
    fleet = reference.module("fleet")
    terms = [gain * fleet.lags(*np.delete(times, k)) for k, gain in enumerate(gains)]
    return np.sum(terms, axis=0) / np.sum(gains), fleet.lags(*times)


def drawn(family, rng, gain=1.0):
    """A `Path` of the fleet."""
    fleet = reference.module("fleet")
    lags, spread = fleet.lags, fleet.spread
    lag, w = spread(rng, 8, 40), spread(rng, 0.15, 0.6)
    delay = int(spread(rng, 1, 0.3 * lag))

    def swing(angle, low, high):
        return [1 / angle**2, 2 * rng.uniform(low, high) / angle, 1]

    odd = np.arange(1, 9, 2)
    numerator, denominator = {
        "many_lags": ([1], lags(*lag * rng.uniform(0.1, 0.4, 6))),
        "recycle": ([1], lags(lag / 3)),
        "two_resonances": ([1], np.polymul(swing(w / 2, 0.3, 0.6), swing(1.8 * w, 0.05, 0.2))),
        "diffusion": _sum_of_lags(1 / odd**2, 2 * lag / odd**2),
        "drum": (np.array([-lag * rng.uniform(0.2, 0.6), 1]) / 40, [lag / 3, 1, 0]),
        "shaft": (swing(0.7 * w, 0.05, 0.2), np.polymul(lags(lag), swing(w, 0.08, 0.25))),
        "three_scales": _sum_of_lags(rng.uniform(0.5, 1, 3), lag * np.array([0.12, 0.6, 3])),
    }[family]
    path = fleet.Path(gain * np.array(numerator, float), np.array(denominator, float), delay)
    if family == "recycle":  # a part of the effect comes round later
        share, later = rng.uniform(0.2, 0.4), int(lag * rng.uniform(0.6, 1.5))
        path.b = (1 - share) * np.pad(path.b, (0, later)) + share * np.pad(path.b, (later, 0))
    return path


def loop(seed):
    """A `Loop` of the fleet around one of these plants."""
    return reference.module("fleet").Loop(seed, drawn, FAMILIES)
