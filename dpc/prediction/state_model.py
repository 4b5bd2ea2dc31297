"""A linear plant with its operating point."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, clean_product, ones_where_zero
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.predictor import Predictor


@dataclass(frozen=True, eq=False)
class StateModel:
    """x⁺ = A x + B u + drift and y = C x + D u + level.

    The state of a model that is identified from a record is defined as x = K ξ.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    drift: Array
    level: Array

    @classmethod
    def from_system(cls, system: LinearSystem, K: Array | None = None) -> "StateModel":
        """Return `system` as a model that rests at zero. Without `K`, no window gives its state."""
        K = system.B[:, :0] if K is None else K
        return cls(*system, K, np.zeros(len(system.A)), np.zeros(len(system.C)))

    @property
    def system(self) -> LinearSystem:
        """The plant without its operating point."""
        return LinearSystem.from_system(self)

    def predictor(self, horizon: int) -> Predictor:
        """Return the predictor that runs the model forward over `horizon` samples."""
        # The operating point enters as one more input, which is always one.
        constant = LinearSystem(self.A, self.drift[:, None], self.C, self.level[:, None]).over(
            horizon
        )[1]
        O, T = self.system.over(horizon)
        return Predictor(O, T, constant.sum(axis=1))

    def final_state(self, horizon: int) -> Predictor:
        """Return the predictor of x(horizon) in place of the outputs; its own state is A x(0)."""
        powers: list[Array] = [np.eye(len(self.A))]
        for _ in range(horizon):
            powers.append(clean_product(self.A, powers[-1]))
        T = np.hstack([clean_product(power, self.B) for power in powers[-2::-1]])
        return Predictor(powers[-2], T, np.sum(powers[:-1], axis=0) @ self.drift)

    def rest_near(self, levels: Array, deviations: Array | None) -> tuple[Array, Array]:
        """Return the state at rest nearest to the signals `levels`, and its inputs and outputs.

        Distances are measured in the signals' `deviations`.
        """
        n, m = self.B.shape
        scale = ones_where_zero(0 * levels if deviations is None else deviations)
        balance = np.hstack([np.eye(n) - self.A, -self.B])
        signals = np.vstack([np.eye(m, n + m, n), np.hstack([self.C, self.D])])
        level = np.pad(self.level, (m, 0))
        free = linalg.null_space(balance)
        point = np.linalg.lstsq(balance, self.drift, rcond=None)[0]
        missed = (levels - level - signals @ point) / scale
        point += free @ np.linalg.lstsq(signals @ free / scale[:, None], missed, rcond=None)[0]
        return point[:n], signals @ point + level
