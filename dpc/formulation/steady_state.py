"""The plant in well-scaled coordinates, and the steady state that holds a set point.

Results are affine maps over the *augmented state* (x, u(−1), r, d, 1): the model's state, the last
input, the set point and the disturbance. With `steady_target`, r is the target's outputs and then
its inputs. Inside, x is split into a part that the inputs can
bring to rest anywhere, and a part that is conserved, such as the disturbance that `offset_free`
estimates. The conserved part is then a constant, just as r and d are.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, as_channels, ones_where_zero, unit_blocks, without_rounding
from dpc.formulation.options import Options
from dpc.layout import Layout
from dpc.prediction.state_model import StateModel

#: In the scaled coordinates, a singular value this small is zero.
ZERO_SINGULAR_VALUE = 1e-9


class ScaledPlant:
    """A plant as maps over the coordinates (w, u(−1), conserved, r, d, 1), and over an input u."""

    def __init__(self, model: StateModel, options: Options, layout: Layout) -> None:
        m = layout.inputs
        p = layout.outputs
        q = layout.disturbances
        n = len(model.A)
        commanded = layout.commanded
        given = list(layout.disturbance_places)
        self.options = options
        self.layout = layout
        self.effort = options.R.full(m) + options.R_rate.full(m)
        self.input_size = 1 / np.sqrt(np.diag(self.effort))
        size = _state_sizes(model, commanded, self.input_size)
        A = model.A * size / size[:, None]
        B = model.B / size[:, None]
        self.B = B[:, commanded] * self.input_size

        left, values, _ = np.linalg.svd(np.hstack([A - np.eye(n), self.B]))
        moving, conserved = np.hsplit(left, [int(np.sum(values > ZERO_SINGULAR_VALUE))])
        over = unit_blocks(
            w=moving.shape[1],
            last=m,
            conserved=conserved.shape[1],
            r=p,
            aim=m * options.has_target,
            d=q,
            one=1,
        )
        self.w = over.w
        self.last = over.last
        self.conserved = over.conserved
        self.r = over.r
        self.d = over.d
        self.one = over.one
        rest = over.aim if options.has_target else np.array(layout.rest_input)[:, None] @ over.one
        #: Where spare inputs stand, in units of `input_size`.
        self.rest = rest / self.input_size[:, None]
        x = moving @ self.w + conserved @ self.conserved
        self.x = size[:, None] * x
        later = A @ x + B[:, given] @ self.d + (model.drift / size)[:, None] @ self.one
        #: w⁺ = free + B u, and y = output + D u; u is in units of `input_size`.
        self.free = moving.T @ later
        self.B = moving.T @ self.B
        self.output = (
            model.C @ self.x + model.D[:, given] @ self.d + model.level[:, None] @ self.one
        )
        self.D = model.D[:, commanded] * self.input_size
        #: By how much the conserved part would drift after all, and the size of those terms.
        self.drift = conserved.T @ (later - x)
        self.pull = later - A @ x

        augmented = unit_blocks(x=n, last=m, constants=p + len(over.aim) + q + 1)
        scaled = augmented.x / size[:, None]
        last = augmented.last / self.input_size[:, None]
        self._coordinates = np.vstack(
            [moving.T @ scaled, last, conserved.T @ scaled, augmented.constants]
        )

    def over_augmented_state(self, rows: Array) -> Array:
        """Return `rows`, which are in the scaled coordinates, as maps over (x, u(−1), r, d, 1)."""
        rows = without_rounding(
            rows, 0.1 * np.abs(rows[:, : len(self.w) + len(self.last)]).sum(axis=1, keepdims=True)
        )
        return without_rounding(rows @ self._coordinates, np.abs(rows) @ np.abs(self._coordinates))

    @cached_property
    def steady(self) -> "SteadyState":
        """The steady state for the set point."""
        return SteadyState(self)

    def steady_signals(self) -> tuple[Array, Array]:
        """Return (u, y) in one steady state, over (x, d, 1), and the directions to all others."""
        point, idle = self.steady.balanced
        n = len(self.w)
        C = self.output @ self.w.T
        signals = np.block([[np.zeros((len(self.last), n)), np.diag(self.input_size)], [C, self.D]])
        at_rest = signals @ point
        at_rest[len(self.last) :] += self.output - C @ self.w
        at_rest = self.over_augmented_state(at_rest)
        known = len(self.d) + 1
        return np.hstack([at_rest[:, : len(self.x)], at_rest[:, -known:]]), signals @ idle

    def target(self) -> Array:
        """Return the map to u_t, the input that R pulls towards, in units of `input_size`."""
        wanted = self.options.input_target
        if self.options.has_steady_input:
            return self.steady.u
        values = as_channels(
            0.0 if wanted is None else np.squeeze(wanted), len(self.last), "input_target"
        )
        return (values / self.input_size)[:, None] @ self.one


class SteadyState:
    """The state w and the input u at rest, with the weighted outputs at their set points.

    Where several inputs would do, it takes those nearest to the rest input, as R and R_rate weigh
    them. `missed` is what no steady state can meet, in the same units as `wanted`.
    """

    def __init__(self, plant: ScaledPlant) -> None:
        n, m = plant.B.shape
        unknown = unit_blocks(w=n, u=m)
        point = np.zeros((n + m, plant.one.shape[1]))
        self.idle = np.eye(n + m)
        A = plant.free @ plant.w.T
        C = plant.output @ plant.w.T
        balance = (A - np.eye(n)) @ unknown.w + plant.B @ unknown.u
        point = self._meet(
            point, balance, A @ plant.w - plant.free, tolerance=1e-3 * ZERO_SINGULAR_VALUE
        )
        #: One (w, u) at rest, and the directions to all others.
        self.balanced = point, self.idle

        weight = plant.options.Q.root(plant.layout.outputs)
        outputs = weight @ (C @ unknown.w + plant.D @ unknown.u)
        size = ones_where_zero(np.linalg.norm(outputs, axis=1, keepdims=True))
        wanted = weight @ (plant.r - plant.output + C @ plant.w) / size
        self.wanted = np.vstack(
            [np.abs(wanted) + np.abs(outputs / size @ point), np.abs(plant.pull)]
        )
        point = self._meet(point, outputs / size, wanted)
        self.missed = np.vstack([outputs / size @ point - wanted, plant.drift])
        idle = self.idle

        effort = linalg.cholesky(plant.effort * np.outer(plant.input_size, plant.input_size))
        point = self._meet(point, effort @ unknown.u, effort @ plant.rest)
        #: The directions in which (w, u) stays at rest, and no weighted output changes.
        self.idle = idle
        self.w = unknown.w @ point
        self.u = unknown.u @ point

    def _meet(
        self, point: Array, rows: Array, sides: Array, tolerance: float = ZERO_SINGULAR_VALUE
    ) -> Array:
        """Move `point` in the directions that are still free, to meet the rows best."""
        left, values, right = np.linalg.svd(rows @ self.idle)
        rank = int(np.sum(values > tolerance))
        inverse = self.idle @ right[:rank].T @ (left[:, :rank] / values[:rank]).T
        self.idle = self.idle @ right[rank:].T
        return point + inverse @ (sides - rows @ point)


def _state_sizes(model: StateModel, commanded: list[int], input_size: Array) -> Array:
    """Return a scale for each state of `model`: how far inputs of a usual size move it.

    A state that they hardly move is scaled to show in the outputs as the others do.
    """
    n = len(model.A)
    growth = max(model.system.radius, 1.0)
    moved = model.B[:, commanded] * input_size
    shown = model.C
    reach = np.zeros(n)
    sight = np.zeros(model.C.shape)
    for _ in range(n + 1):
        reach = np.maximum(reach, np.abs(moved).max(axis=1))
        sight = np.maximum(sight, np.abs(shown))
        moved = model.A @ moved / growth
        shown = shown @ model.A / growth
    output_size = ones_where_zero((sight * reach).max(axis=1, initial=0.0))
    seen = (sight / output_size[:, None]).max(axis=0)
    return np.where(
        (reach * seen > 1e-6) | (seen == 0), ones_where_zero(reach), 1 / ones_where_zero(seen)
    )
