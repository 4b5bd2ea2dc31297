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
    """The gains by which the innovation corrects a prediction, a column per measured output."""

    outputs: Array  # Ψ
    state: Array  # L

    @classmethod
    def from_plant(cls, plant: LinearSystem, N: Array, L: Array, horizon: int) -> "InnovationGains":
        """Return the gains over `horizon` for `plant` run forward, from the gains `N` and `L`."""
        return cls(plant._replace(B=L, D=N).over(horizon)[1][:, : L.shape[1]], L)

    def in_levels(self, form: VelocityForm) -> "InnovationGains":
        """Return these gains of increments as gains of levels; the innovation is the same."""
        state = np.vstack([self.state, np.zeros((form.m, form.p)), self.outputs[: form.p]])
        return InnovationGains(summed(self.outputs, form.p), state)


@dataclass(frozen=True, eq=False)
class StateEstimator:
    """The affine maps from the window and y(k) to the state, however they were obtained."""

    state: Array  # the predictor's x, over (ξ, 1)
    #: The model's next state but for the effect of u(k), over (ξ, y(k), 1). It has the conserved
    #: part of the present state too.
    free_state: Array
    correction: Array  # Ψ; it has no columns unless the controller takes y(k)
    completion: Array | None = None  # (the window of all outputs, 1) over (ξ, 1), if they differ
    #: Only in pickles of version 4, whose `free_state` was bent to reject loads quickly: its least
    #: noisy estimate, which a steady target and its bounds go by; and the stacked outputs per unit
    #: of that state.
    calm_state: Array | None = None
    by_free_state: Array | None = None
    #: What the design for loads adds to u(k) while no bound is active, over (ξ, y(k), 1).
    added_move: Array | None = None

    @classmethod
    def from_model(
        cls,
        layout: Layout,
        model: StateModel,
        K: Array,
        gains: InnovationGains | None = None,
        completion: Array | None = None,
    ) -> "StateEstimator":
        """Return the estimator whose predictor has the state `K` ξ, beside the state of `model`.

        Both take the window of all outputs.
        """
        current = layout.current_outputs
        n = len(model.A)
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
        """Return the estimator in velocity form, from a `model`, `K` and `gains` of increments."""
        form = VelocityForm.from_layout(layout)
        levels = StateModel.from_system(form.system(model.system), form.state(model.K))
        return cls.from_model(layout, levels, form.state(K), gains and gains.in_levels(form))

    @classmethod
    def from_known_state(cls, layout: Layout, model: StateModel) -> "StateEstimator":
        """Return the estimator for a controller whose parameter is the state of `model` itself."""
        return cls.from_model(layout, replace(model, K=np.eye(len(model.A))), np.eye(len(model.A)))

    @classmethod
    def linear(cls, state: Array, free_state: Array, correction: Array) -> "StateEstimator":
        """Return the estimator with these maps, which have no constant term."""
        return cls(
            np.pad(state, [(0, 0), (0, 1)]), np.pad(free_state, [(0, 0), (0, 1)]), correction
        )

    def around(self, layout: Layout, u: Array, y: Array) -> "StateEstimator":
        """Return the estimator for a model in deviations from inputs `u` and outputs `y`."""
        past = layout.past or 0
        measured = y[layout.measured]
        xi = (
            np.concatenate([np.tile(u, past), np.tile(measured, past)])
            if past
            else np.zeros(layout.xi_size)
        )
        state = self.state.copy()
        free_state = self.free_state.copy()
        state[:, -1] -= state[:, :-1] @ xi
        free_state[:, -1] -= free_state[:, :-1] @ np.append(xi, y[layout.current_outputs])
        return replace(self, state=state, free_state=free_state)

    @property
    def window(self) -> Array:
        """The map from (ξ, 1) to (the window of all outputs, 1)."""
        return np.eye(self.state.shape[1]) if self.completion is None else self.completion

    def corrected(self, outputs: Array, current: list[int], y: Array) -> Array:
        """Return stacked `outputs` once the `current` ones are measured as `y`; all as maps."""
        Psi = self.correction
        terms = np.abs(outputs) + np.abs(Psi) @ np.abs(outputs[current])
        return without_rounding(outputs - Psi @ outputs[current], terms) + Psi @ y
