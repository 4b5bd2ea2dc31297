"""Draws from an ARX fit's uncertainty: other plants that fit a noisy record about as well."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array
from dpc.identification.arx import ArxFit, observer_form
from dpc.identification.diagnosis import Diagnosis
from dpc.prediction.linear_system import LinearSystem

#: A design allows for this many drawn plants.
DESIGN_DRAWS = 40
#: A review closes the loop around this many drawn plants.
REVIEW_DRAWS = 200
#: A real pole above this may be the drift of a disturbance, and none of the plant's.
SLOW_POLE = 0.97
#: The inputs' effect through such a pole is compared with the rest over this many samples.
COMPARED_SAMPLES = 20
#: The pole is a drift only if that effect is below this share of the rest.
DRIFT_EFFECT_SHARE = 0.6
#: That effect must also be within this many standard errors of zero.
DRIFT_STANDARD_ERRORS = 3.5


class _SlowMode(NamedTuple):
    """One slow mode of a plant, split off from the others."""

    residue: Array  # (p, m)
    remainder: LinearSystem  # the plant without it


def plants_from_diagnosis(diagnosis: Diagnosis, count: int) -> list[LinearSystem]:
    """Return the best plant of the ARX fits in `diagnosis`, and then `count` drawn ones.

    Where the record leaves the direct term open, half of the draws have the other answer.
    """
    best, rival = diagnosis.arx_fit, diagnosis.rival_fit
    assert best is not None
    longer = diagnosis.longer_fit or best
    if rival is None:
        return best_and_draws(best, longer, count)
    rivals = best_and_draws(rival, rival, count // 2)[1:]
    return best_and_draws(best, longer, count - count // 2) + rivals


def best_and_draws(best: ArxFit, centre: ArxFit, count: int) -> list[LinearSystem]:
    """Return the plant of the `best` fit, and then `count` plants drawn around the fit `centre`.

    A drifting disturbance leaves a pole near 1 in the fit, with a zero that all but cancels it.
    Such modes are cut out: no controller moves them, and by chance half of them would be unstable.
    """
    plants = [observer_form(fit).system for fit in (best, *_physical_draws(centre, count))]
    for _ in best.gain:  # each output can have a drift of its own
        mode = _weakest_slow_mode(plants[0])
        if mode is None:
            break
        modes = [_weakest_slow_mode(plant) for plant in plants]
        residue_error = np.std([drawn.residue for drawn in modes if drawn], axis=0)
        if not _is_drift(mode, residue_error, np.sqrt(np.diag(best.noise))):
            break
        pairs = zip(plants, modes, strict=True)
        plants = [drawn.remainder if drawn else plant for plant, drawn in pairs]
    return plants


def _physical_draws(fit: ArxFit, count: int) -> list[ArxFit]:
    """Draw `count` fits around `fit`, if possible without a mode that grows as it flips sign.

    No sampled plant has such a mode. The spare poles of a long window stray there by chance.
    """
    physical: list[ArxFit] = []
    others: list[ArxFit] = []
    allowed = 1.0 if fit.ringing_radius <= 1 else np.inf
    for drawn in fit.draws(4 * count):
        if drawn.ringing_radius > allowed:
            others.append(drawn)
        else:
            physical.append(drawn)
        if len(physical) == count:
            break
    return (physical + others)[:count]


def _weakest_slow_mode(plant: LinearSystem) -> _SlowMode | None:
    """Split off the real mode near 1 that the inputs move least; None if `plant` has none."""
    A, B, C, D = plant
    poles, left, right = linalg.eig(A, left=True)
    near_one = np.flatnonzero((poles.imag == 0) & (np.abs(poles.real - 1) < 1 - SLOW_POLE))
    slow = [k for k in near_one if left[:, k] @ right[:, k]]  # a repeated pole cannot be split off
    if len(slow) == 0 or len(A) == 1:
        return None
    projectors = [
        np.outer(right[:, k], left[:, k]).real / (left[:, k] @ right[:, k]).real for k in slow
    ]
    residues = np.array([C @ projector @ B for projector in projectors])
    shares = np.abs(residues) / (np.abs(residues).sum(axis=0) + 1e-300)
    weakest = int(np.argmin(shares.sum(axis=(1, 2))))
    others = np.eye(len(A)) - projectors[weakest]
    # The mode keeps its place as one that is over at once, and that nothing moves.
    return _SlowMode(residues[weakest], LinearSystem(others @ A, others @ B, C, D))


def _is_drift(mode: _SlowMode, residue_error: Array, noise: Array) -> bool:
    """Say whether the inputs move a slow `mode` so little that it is a disturbance's drift.

    `residue_error` is the standard error of its residue, and `noise` each output's innovation.
    """
    if mode.remainder.radius > 2 - SLOW_POLE:  # beside an unstable mode, any other looks slight
        return False
    A, B, C, D = mode.remainder
    step = D
    peak = np.abs(D)
    for _ in range(COMPARED_SAMPLES):
        step = step + C @ B
        B = A @ B
        peak = np.maximum(peak, np.abs(step))
    through_mode = COMPARED_SAMPLES * (np.abs(mode.residue) + 2 * residue_error) / noise[:, None]
    through_others = peak / noise[:, None]
    is_slight = through_mode.max(axis=0) < DRIFT_EFFECT_SHARE * through_others.max(axis=0)
    may_be_zero = np.abs(mode.residue) <= DRIFT_STANDARD_ERRORS * residue_error
    return bool(is_slight.all() and may_be_zero.all())
