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
NEGLIGIBLE = 1e-9


class ScaledPlant:
    """Maps over the coordinates (w, u(−1), conserved, r, d, 1), and over an input u."""

    def __init__(self, model: StateModel, options: Options, layout: Layout) -> None:
        m, p, q, n = layout.inputs, layout.outputs, layout.disturbances, len(model.A)
        commanded, given = layout.commanded, list(layout.disturbance_places)
        self.options, self.layout = options, layout
        self.effort = options.R.full(m) + options.R_rate.full(m)
        self.input_size = 1 / np.sqrt(np.diag(self.effort))
        size = _state_sizes(model, commanded, self.input_size)
        A, B = model.A * size / size[:, None], model.B / size[:, None]
        self.B = B[:, commanded] * self.input_size

        left, values, _ = np.linalg.svd(np.hstack([A - np.eye(n), self.B]))
        moving, conserved = np.hsplit(left, [int(np.sum(values > NEGLIGIBLE))])
        over = unit_blocks(
            w=moving.shape[1],
            last=m,
            conserved=conserved.shape[1],
            r=p,
            aim=m * options.has_target,
            d=q,
            one=1,
        )
        self.w, self.last, self.conserved = over.w, over.last, over.conserved
        self.r, self.d, self.one = over.r, over.d, over.one
        rest = over.aim if options.has_target else np.array(layout.rest_input)[:, None] @ over.one
        #: Where spare inputs stand, in units of `input_size`.
        self.rest = rest / self.input_size[:, None]
        x = moving @ self.w + conserved @ self.conserved
        self.x = size[:, None] * x
        later = A @ x + B[:, given] @ self.d + (model.drift / size)[:, None] @ self.one
        #: w⁺ = free + B u, and y = output + D u; u is in units of `input_size`.
        self.free, self.B = moving.T @ later, moving.T @ self.B
        self.output = (
            model.C @ self.x + model.D[:, given] @ self.d + model.level[:, None] @ self.one
        )
        self.D = model.D[:, commanded] * self.input_size
        #: By how much the conserved part would drift after all, and the size of those terms.
        self.drift, self.pull = conserved.T @ (later - x), later - A @ x

        augmented = unit_blocks(x=n, last=m, constants=p + len(over.aim) + q + 1)
        scaled, last = augmented.x / size[:, None], augmented.last / self.input_size[:, None]
        self._coordinates = np.vstack(
            [moving.T @ scaled, last, conserved.T @ scaled, augmented.constants]
        )

    def over_augmented_state(self, rows: Array) -> Array:
        """`rows` as maps over (x, u(−1), r, d, 1)."""
        rows = without_rounding(
            rows, 0.1 * np.abs(rows[:, : len(self.w) + len(self.last)]).sum(axis=1, keepdims=True)
        )
        return without_rounding(rows @ self._coordinates, np.abs(rows) @ np.abs(self._coordinates))

    @cached_property
    def steady(self) -> "SteadyState":
        """The steady state for the set point."""
        return SteadyState(self)

    def steady_signals(self) -> tuple[Array, Array]:
        """(u, y) in one steady state, over (x, d, 1); and the directions to all the others."""
        (point, idle), n = self.steady.balanced, len(self.w)
        C = self.output @ self.w.T
        signals = np.block([[np.zeros((len(self.last), n)), np.diag(self.input_size)], [C, self.D]])
        found = signals @ point
        found[len(self.last) :] += self.output - C @ self.w
        found, known = self.over_augmented_state(found), len(self.d) + 1
        return np.hstack([found[:, : len(self.x)], found[:, -known:]]), signals @ idle

    def target(self) -> Array:
        """u_t, in units of `input_size`."""
        wanted = self.options.input_target
        if self.options.has_steady_input:
            return self.steady.u
        values = as_channels(
            0.0 if wanted is None else np.squeeze(wanted), len(self.last), "input_target"
        )
        return (values / self.input_size)[:, None] @ self.one


class SteadyState:
    """w and u at rest, with the weighted outputs at their set points.

    Where several inputs would do, it takes those nearest to the rest input, as R and R_rate weigh
    them. `missed` is what no steady state can meet, in the same units as `wanted`.
    """

    def __init__(self, plant: ScaledPlant) -> None:
        n, m = plant.B.shape
        unknown = unit_blocks(w=n, u=m)
        point, self.idle = np.zeros((n + m, plant.one.shape[1])), np.eye(n + m)
        A, C = plant.free @ plant.w.T, plant.output @ plant.w.T
        balance = (A - np.eye(n)) @ unknown.w + plant.B @ unknown.u
        point = self._meet(point, balance, A @ plant.w - plant.free, tolerance=1e-3 * NEGLIGIBLE)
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
        self.w, self.u = unknown.w @ point, unknown.u @ point

    def _meet(
        self, point: Array, rows: Array, sides: Array, tolerance: float = NEGLIGIBLE
    ) -> Array:
        """Move `point` in the directions that are still free, to meet the rows best."""
        left, values, right = np.linalg.svd(rows @ self.idle)
        rank = int(np.sum(values > tolerance))
        inverse = self.idle @ right[:rank].T @ (left[:, :rank] / values[:rank]).T
        self.idle = self.idle @ right[rank:].T
        return point + inverse @ (sides - rows @ point)


def _state_sizes(model: StateModel, commanded: list[int], input_size: Array) -> Array:
    """How far inputs of a usual size move each state; else what makes it show as others do."""
    n = len(model.A)
    growth = max(model.system.radius, 1.0)
    moved, shown = model.B[:, commanded] * input_size, model.C
    reach, sight = np.zeros(n), np.zeros(model.C.shape)
    for _ in range(n + 1):
        reach = np.maximum(reach, np.abs(moved).max(axis=1))
        sight = np.maximum(sight, np.abs(shown))
        moved, shown = model.A @ moved / growth, shown @ model.A / growth
    output_size = ones_where_zero((sight * reach).max(axis=1, initial=0.0))
    seen = (sight / output_size[:, None]).max(axis=0)
    return np.where(
        (reach * seen > 1e-6) | (seen == 0), ones_where_zero(reach), 1 / ones_where_zero(seen)
    )
