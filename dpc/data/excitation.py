"""Test signals that excite a plant."""

import numpy as np
from numpy.typing import ArrayLike

from dpc.common.arrays import Array, as_channels, as_count
from dpc.data.hankel import hankel
from dpc.data.rank import INDEPENDENT_SHARE, rank
from dpc.data.requirements import samples_needed
from dpc.data.size import MOST_SAMPLES, require_size
from dpc.data.trajectory import Trajectory
from dpc.errors import LimitError, OptionError
from dpc.geometry.bounds import BoundsLike, as_limits

#: The most random sequences that are tried before a request is given up.
MOST_DRAWS = 100
#: By default, the test signal goes this share of the range to either side of a stair.
DEFAULT_SIZE_SHARE = 0.1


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
    stairs: int | None = None,
    size: ArrayLike | None = None,
) -> Array:
    """Return a pseudo-random test input within `bounds`, checked to be persistently exciting.

    It is exciting of the order that a controller with this `past` and `horizon` needs.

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
    stairs : int, optional
        For a nonlinear plant: a staircase of this many levels over the bounds, in random order,
        with the test signal on it. The default length is then that many times as long.
    size : float or one per input, optional
        With `stairs`: the test signal goes this far to either side of each level. By default it is
        a tenth of the range.

    Returns
    -------
    (inputs, samples) ndarray

    Examples
    --------
    >>> import dpc
    >>> u = dpc.excitation((20, 60), past=10, horizon=20, samples=1000, hold=5)
    >>> u.shape, sorted(set(u[0].tolist()))
    ((1, 1000), [20.0, 60.0])
    """
    limits = as_limits(bounds, "bounds")
    span = limits.upper - limits.lower
    if limits.A is not None or not np.all(np.isfinite(span) & (span > 0)):
        raise OptionError("bounds must be (lower, upper), finite and apart in every channel.")
    m = (limits.channels or 1) if inputs is None else as_count(inputs, "inputs")
    past = as_count(past, "past")
    horizon = as_count(horizon, "horizon")
    order = past * m if order is None else as_count(order, "order", least=0)
    require_size(horizon, past, m, order)
    limits.polyhedron(m)  # checks the number of channels
    depth = past + horizon + order
    levels = as_count(levels, "levels", 2, MOST_SAMPLES)
    hold = as_count(hold, "hold")
    least_samples = samples_needed(m, depth)
    stair_count = 1 if stairs is None else as_count(stairs, "stairs", least=2)
    swing = _test_signal_share(size, span * np.ones(m), stairs)
    samples = (
        2 * least_samples * hold * stair_count if samples is None else as_count(samples, "samples")
    )
    if samples < least_samples:
        raise OptionError(
            f"samples={samples} is too few: excitation of order {depth} needs {least_samples}."
        )

    if samples < 2 * hold * stair_count and stairs:
        raise OptionError(
            f"samples={samples} leaves no test signal on each of {stair_count} stairs."
        )
    if m * samples > MOST_SAMPLES:
        raise LimitError(
            f"{samples} samples of {m} inputs are over the limit of {MOST_SAMPLES:,} values. Lower "
            "samples or hold."
        )

    generator = np.random.default_rng(seed)
    for _ in range(MOST_DRAWS):
        shares = generator.integers(levels, size=(m, -(-samples // hold))) / (levels - 1)
        shares = shares.repeat(min(hold, samples), axis=1)[:, :samples]
        if stairs:
            heights = generator.permuted(np.tile(np.linspace(0, 1, stair_count), (m, 1)), axis=1)
            shares = (
                swing * shares
                + (1 - swing) * heights[:, np.arange(samples) * stair_count // samples]
            )
        matrix = hankel([Trajectory(2 * shares - 1, np.zeros(samples))], depth, affine=False)
        if rank(matrix, matrix.inputs(0, depth), INDEPENDENT_SHARE) == m * depth:
            signal = limits.lower[:, None] + span[:, None] * shares
            return np.clip(signal, limits.lower[:, None], limits.upper[:, None])
    raise OptionError(
        f"{samples} samples, each value held for {hold}, do not reach excitation of order "
        f"{depth}. Raise samples, or lower hold."
    )


def _test_signal_share(size: ArrayLike | None, span: Array, stairs: int | None) -> Array:
    """Return the share of each input's range that the test signal on a stair covers, (m, 1).

    The signal goes `size` to either side, and `span` is the range. Raise if `size` does not fit in
    it, or is given without `stairs`.
    """
    if size is not None and stairs is None:
        raise OptionError("size is that of the test signal on a staircase; give stairs too.")
    sizes = DEFAULT_SIZE_SHARE * span if size is None else as_channels(size, len(span), "size")
    if not np.all((sizes > 0) & (sizes < span / 2)):
        raise OptionError(f"size must be positive and below half the range of bounds, not {sizes}.")
    return (2 * sizes / span)[:, None]
