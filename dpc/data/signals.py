"""Test signals that excite a plant."""

import numpy as np

from dpc.common.arrays import Array, as_count
from dpc.data.hankel import hankel
from dpc.data.rank import WELL_APART, rank
from dpc.data.size import MOST_SAMPLES, require_size
from dpc.data.sufficiency import samples_needed
from dpc.data.trajectory import Trajectory
from dpc.errors import LimitError
from dpc.geometry.bounds import BoundsLike, as_limits

#: So many sequences are tried before a request is given up.
DRAWS = 100


def excitation(
    bounds: BoundsLike,
    *,
    past: int,
    horizon: int,
    order: int | None = None,
    inputs: int | None = None,
    samples: int | None = None,
    levels: int = 2,
    hold: int = 1,
    seed: int = 0,
) -> Array:
    """A pseudo-random input, checked to be persistently exciting of the order that is needed.

    Parameters
    ----------
    bounds : (lower, upper) or Bounds
        Finite, each a scalar or one value per input.
    past, horizon : int
        Those of the controller.
    order : int, optional
        The plant's order, or a bound on it; by default `past` times the number of inputs.
    inputs : int, optional
        The number of inputs, where `bounds` are scalars; by default one.
    samples : int, optional
        By default twice the least that will do, times `hold`. Noisy plants need many more.
    levels : int
        Evenly spaced between the bounds; 2 gives a binary sequence.
    hold : int
        The number of samples for which each value is held. Raise it for a slow plant.
    seed : int

    Returns
    -------
    (inputs, samples) ndarray
    """
    limits = as_limits(bounds, "bounds")
    span = limits.upper - limits.lower
    if limits.A is not None or not np.all(np.isfinite(span) & (span > 0)):
        raise ValueError("bounds must be (lower, upper), finite and apart in every channel.")
    m = (limits.channels or 1) if inputs is None else as_count(inputs, "inputs")
    past, horizon = as_count(past, "past"), as_count(horizon, "horizon")
    order = past * m if order is None else as_count(order, "order", least=0)
    require_size(horizon, past, m, order)
    limits.polyhedron(m)  # checks the number of channels
    depth = past + horizon + order
    levels, hold = as_count(levels, "levels", least=2), as_count(hold, "hold")
    least = samples_needed(m, depth)
    samples = 2 * least * hold if samples is None else as_count(samples, "samples")
    if samples < least:
        raise ValueError(
            f"samples={samples} is too few: excitation of order {depth} needs {least}."
        )

    if m * samples > MOST_SAMPLES:
        raise LimitError(
            f"{samples} samples of {m} inputs are over the limit of {MOST_SAMPLES:,} values. Lower "
            "samples or hold."
        )

    generator = np.random.default_rng(seed)
    for _ in range(DRAWS):
        shares = generator.integers(levels, size=(m, -(-samples // hold))) / (levels - 1)
        shares = shares.repeat(min(hold, samples), axis=1)[:, :samples]
        matrix = hankel([Trajectory(2 * shares - 1, np.zeros(samples))], depth, affine=False)
        if rank(matrix, matrix.inputs(0, depth), WELL_APART) == m * depth:
            signal = limits.lower[:, None] + span[:, None] * shares
            return np.clip(signal, limits.lower[:, None], limits.upper[:, None])
    raise ValueError(
        f"{samples} samples, each value held for {hold}, do not reach excitation of order "
        f"{depth}. Raise samples, or lower hold."
    )
