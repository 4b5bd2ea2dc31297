"""From the window ξ and the measured y(k) to the state that a prediction starts from.

The innovation e is y(k), less its prediction from the window. It adds N e to the present outputs
and L e to the next state, and so Ψ e = (N, C L, C A L, …) e to the predicted outputs. On the
plant's own trajectories e is zero, and nothing changes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, clean_product, unit_blocks, without_rounding
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm, summed


class InnovationGains(NamedTuple):
    """One column for each measured output."""

    outputs: Array  # Ψ
    state: Array  # L

    @classmethod
    def from_plant(cls, plant: LinearSystem, N: Array, L: Array, horizon: int) -> "InnovationGains":
        """For `plant` run forward."""
        return cls(plant._replace(B=L, D=N).over(horizon)[1][:, : L.shape[1]], L)

    def in_levels(self, form: VelocityForm) -> "InnovationGains":
        """Given those of increments. The innovation is one and the same in both."""
        state = np.vstack([self.state, np.zeros((form.m, form.p)), self.outputs[: form.p]])
        return InnovationGains(summed(self.outputs, form.p), state)


@dataclass(frozen=True, eq=False)
class StateEstimator:
    """Affine maps, which say nothing of how they came about."""

    state: Array  # the predictor's x, over (ξ, 1)
    #: The model's next state but for the effect of u(k), over (ξ, y(k), 1). It has the conserved
    #: part of the present state too.
    free_state: Array
    correction: Array  # Ψ; it has no columns unless the controller takes y(k)
    completion: Array | None = None  # (the window of all outputs, 1) over (ξ, 1), if they differ
    #: If `free_state` is designed to be quick: its least noisy estimate, which a steady target and
    #: its bounds go by; and the stacked outputs per unit of that state.
    calm_state: Array | None = None
    by_free_state: Array | None = None

    @classmethod
    def from_model(
        cls,
        layout: Layout,
        model: StateModel,
        K: Array,
        gains: InnovationGains | None = None,
        completion: Array | None = None,
    ) -> "StateEstimator":
        """From the predictor's state K ξ, and that of `model`. Both take all outputs' window."""
        current, n = layout.current_outputs, len(model.A)
        over = unit_blocks(xi=layout.xi_size, y=len(current), one=1)
        window = np.eye(layout.xi_size + 1) if completion is None else completion
        x = clean_product(model.K, window[:-1] @ np.vstack([over.xi, over.one]))
        rows = layout.steps * layout.outputs
        Psi, L = gains or (np.zeros((rows, len(current))), np.zeros((n, len(current))))
        terms = np.vstack([x, model.C[current] @ x, over.y - model.level[current, None] * over.one])
        free_state = clean_product(np.hstack([model.A, -L, L]), terms)
        return cls(clean_product(K, window[:-1]), free_state, Psi, completion)

    @classmethod
    def from_increments(
        cls, layout: Layout, model: StateModel, K: Array, gains: InnovationGains | None = None
    ) -> "StateEstimator":
        """The same in the velocity form, where all three are for the increments."""
        form = VelocityForm.from_layout(layout)
        levels = StateModel.from_system(form.system(model.system), form.state(model.K))
        return cls.from_model(layout, levels, form.state(K), gains and gains.in_levels(form))

    @classmethod
    def from_known_state(cls, layout: Layout, model: StateModel) -> "StateEstimator":
        """Where the parameter is the state itself."""
        return cls.from_model(layout, replace(model, K=np.eye(len(model.A))), np.eye(len(model.A)))

    @classmethod
    def linear(cls, state: Array, free_state: Array, correction: Array) -> "StateEstimator":
        """From maps that have no constant term."""
        return cls(
            np.pad(state, [(0, 0), (0, 1)]), np.pad(free_state, [(0, 0), (0, 1)]), correction
        )

    def around(self, layout: Layout, u: Array, y: Array) -> "StateEstimator":
        """For a model in deviations from these inputs and outputs."""
        past, measured = layout.past or 0, y[layout.measured]
        xi = (
            np.concatenate([np.tile(u, past), np.tile(measured, past)])
            if past
            else np.zeros(layout.xi_size)
        )
        state, free_state = self.state.copy(), self.free_state.copy()
        state[:, -1] -= state[:, :-1] @ xi
        free_state[:, -1] -= free_state[:, :-1] @ np.append(xi, y[layout.current_outputs])
        return replace(self, state=state, free_state=free_state)

    @property
    def window(self) -> Array:
        """(The window of all outputs, 1), over (ξ, 1)."""
        return np.eye(self.state.shape[1]) if self.completion is None else self.completion

    def corrected(self, outputs: Array, current: list[int], y: Array) -> Array:
        """The stacked `outputs` once the `current` ones are measured as `y`; all are maps."""
        Psi = self.correction
        terms = np.abs(outputs) + np.abs(Psi) @ np.abs(outputs[current])
        return without_rounding(outputs - Psi @ outputs[current], terms) + Psi @ y
