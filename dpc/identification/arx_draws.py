"""Draws of an ARX model's uncertainty: the plants that fit a noisy record."""

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array
from dpc.identification.arx import ArxModel, observer_form
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.state_model import StateModel

#: A real mode this slow may be the drift of a disturbance, and none of the plant's.
SLOW = 0.97
#: It is, if the inputs' effect on it is neither significant nor, over so many samples, more than
#: this share of their effect through the other modes.
COMPARED, SLIGHT = 20, 0.6
#: So many plants enter a design, and so many enter a review.
DESIGN_DRAWS, REVIEW_DRAWS = 40, 200


def draws_of(best: ArxModel, around: ArxModel, count: int) -> list[LinearSystem]:
    """The `best` model, and `count` that are drawn `around` another.

    A drifting disturbance leaves a pole near 1 in the model, with a zero that all but cancels it.
    Such modes are cut out: no controller moves them, and by chance half of them would be unstable.
    """
    plants = [x.system for x in (observer_form(best), *_physical(around, count))]
    for _ in best.gain:  # each output can have a drift of its own
        if (own := _weakest_slow_mode(plants[0])) is None:
            break
        splits = [_weakest_slow_mode(plant) for plant in plants]
        error = np.std([split[0] for split in splits if split], axis=0)
        if not _is_drift(own[0], error, own[1], np.sqrt(np.diag(best.noise))):
            break
        plants = [split[1] if split else plant for plant, split in zip(plants, splits, strict=True)]
    return plants


def _physical(model: ArxModel, count: int) -> list[StateModel]:
    """Draws, as far as possible without a mode that grows while it flips sign each sample or two.

    No sampled plant has one. The spare poles of a long window stray there by chance.
    """
    kept: list[ArxModel] = []
    others: list[ArxModel] = []
    allowed = 1.0 if model.flipping_radius <= 1 else np.inf
    for drawn in model.drawn(4 * count):
        (others if drawn.flipping_radius > allowed else kept).append(drawn)
        if len(kept) == count:
            break
    return list(map(observer_form, (kept + others)[:count]))


def _weakest_slow_mode(plant: LinearSystem) -> tuple[Array, LinearSystem] | None:
    """Its residue, (p, m), and the plant without it."""
    A, B, C, D = plant
    poles, left, right = linalg.eig(A, left=True)
    near = np.flatnonzero((poles.imag == 0) & (np.abs(poles.real - 1) < 1 - SLOW))
    slow = [k for k in near if left[:, k] @ right[:, k]]  # a repeated pole has no mode of its own
    if len(slow) == 0 or len(A) == 1:
        return None
    parts = [np.outer(right[:, k], left[:, k]).real / (left[:, k] @ right[:, k]).real for k in slow]
    residues = np.array([C @ part @ B for part in parts])
    shares = np.abs(residues) / (np.abs(residues).sum(axis=0) + 1e-300)
    k = int(np.argmin(shares.sum(axis=(1, 2))))
    others = np.eye(len(A)) - parts[k]
    # The mode keeps its place as one that is over at once, and that nothing moves.
    return residues[k], LinearSystem(others @ A, others @ B, C, D)


def _is_drift(residue: Array, error: Array, rest: LinearSystem, noise: Array) -> bool:
    A, B, C, D = rest
    if rest.radius > 2 - SLOW:  # beside it, any mode looks slight
        return False
    step, peak = D, np.abs(D)
    for _ in range(COMPARED):
        step, B = step + C @ B, A @ B
        peak = np.maximum(peak, np.abs(step))
    most = COMPARED * (np.abs(residue) + 2 * error) / noise[:, None]
    slight = most.max(axis=0) < SLIGHT * (peak / noise[:, None]).max(axis=0)
    return bool(slight.all() and np.all(np.abs(residue) <= 3.5 * error))
