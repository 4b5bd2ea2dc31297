"""All estimates from a window that are exact without noise, under any constant load.

What is estimated is the free state: the state of levels at k + 1, but for the effect of u(k). The
model's own one-step errors in increments, the residuals N w, vanish on every noise-free window w.
So if K w is an exact estimate, then so is (K + Z N) w for any Z. The plan predicts with the least
noisy of them. The design for loads adds Q N w to the first move, which leaves the predictions true.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, unit_blocks
from dpc.data.requirements import short_window_message
from dpc.errors import DataError
from dpc.layout import Layout
from dpc.prediction.estimator import StateEstimator
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.observer import observability_index, state_from_window
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm


@dataclass(frozen=True, eq=False)
class LoadEstimators:
    """The family of estimates that are exact under a load, as maps over w: ξ, and then any y(k)."""

    layout: Layout
    predictor: Predictor  # from the expected y(k) and the free state
    least_noisy: Array  # the K that sensor noise moves least
    residuals: Array  # N, the oldest first, scaled so that sensor noise makes them white
    expected: Array  # y(k) but for a direct term, over ξ

    @classmethod
    def from_model(cls, layout: Layout, model: LinearSystem, noise: Array) -> "LoadEstimators":
        """Return the estimators for `model`, whose sensor noise is `noise` times white noise."""
        p, m = model.D.shape
        past = layout.past or 0
        index = max(observability_index(model), 1)
        if past <= index:
            raise DataError(short_window_message(past - 1, index, True))
        w = unit_blocks(u=past * m, y=(past + layout.current_output) * p)
        u, y = w.u.reshape(past, m, -1), w.y.reshape(-1, p, w.y.shape[1])
        du = np.diff(u, axis=0)
        dy = np.diff(y, axis=0)
        short = state_from_window(model, index, True)

        changes = [
            short @ np.vstack([*du[k - index : k], *dy[k - index : k]]) for k in range(index, past)
        ]
        errors = dy[index:] - model.C @ np.array(changes)[: len(dy) - index]
        errors[: len(du) - index] -= model.D @ du[index:]
        form = VelocityForm.from_layout(layout)
        levels = form.system(model)
        state = np.vstack([changes[-1], u[-1], y[past - 1]])
        by_noise = w.y.T @ np.kron(np.eye(len(y)), noise)
        residuals, of_xi = (
            _whitened(rows, by_noise) for rows in (errors, errors[: past - 1 - index])
        )
        later = levels.from_inputs([]).over(max(layout.steps, past))[0]
        O = linalg.block_diag(np.eye(p), later[: (layout.steps - 1) * p])
        T = form.predictor(StateModel.from_system(model).predictor(layout.steps)).T
        least_noisy = _least_noisy(levels.A @ state, residuals, by_noise)
        expected = _least_noisy(levels.C @ state, of_xi, by_noise)[:, : layout.xi_size]
        return cls(layout, Predictor(O, T, np.zeros(len(T))), least_noisy, residuals, expected)

    def smoothed(self, count: int) -> "LoadEstimators":
        """Return the estimators whose weights on residuals are linear between `count` ages."""
        p = len(self.expected)
        if (ages := len(self.residuals) // p) <= count:
            return self
        knots = np.arange(count) + (ages - count) * np.linspace(0, 1, count) ** 2.5
        hats = np.array([np.interp(np.arange(ages)[::-1], knots, unit) for unit in np.eye(count)])
        return replace(self, residuals=np.kron(linalg.orth(hats.T).T, np.eye(p)) @ self.residuals)

    def estimator(self, added_move: Array) -> StateEstimator:
        """Return the least noisy estimator, which also adds `added_move` @ w to the first move."""
        by_xi, by_output = np.hsplit(self.least_noisy, [self.layout.xi_size])
        present = np.eye(len(self.expected), by_output.shape[1])
        state = np.vstack([self.expected, by_xi + by_output @ present.T @ self.expected])
        correction = self.predictor.O @ np.vstack([present, by_output])
        plain = StateEstimator.linear(state, self.least_noisy, correction)
        return replace(plain, added_move=np.pad(added_move, [(0, 0), (0, 1)]))


def _whitened(errors: Array, by_noise: Array) -> Array:
    """Return the stacked `errors`, combined so that the noise `by_noise` makes them white."""
    rows = errors.reshape(-1, len(by_noise))
    return np.linalg.solve(np.linalg.qr((rows @ by_noise).T)[1].T, rows)


def _least_noisy(estimate: Array, residuals: Array, by_noise: Array) -> Array:
    """Return `estimate` less the combination of `residuals` that takes most noise out of it."""
    return estimate - (estimate @ by_noise) @ (residuals @ by_noise).T @ residuals
