"""A discrete-time linear system as plain arrays, which are far quicker than python-control's."""

from typing import Any, NamedTuple

import control
import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, Complex, clean_product


class LinearSystem(NamedTuple):
    """The system x⁺ = A x + B u and y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def from_system(cls, system: Any) -> "LinearSystem":
        """Return the matrices of `system`, which may be anything that has A, B, C and D."""
        return cls(system.A, system.B, system.C, system.D)

    def as_control(self, dt: float | None, **names: Any) -> control.StateSpace:
        """Return a copy with all of its states, whatever python-control's settings are."""
        return control.ss(*map(np.array, self), dt, remove_useless_states=False, **names)

    def from_inputs(self, places: list[int]) -> "LinearSystem":
        """Return the system with only the inputs at `places`."""
        return self._replace(B=self.B[:, places], D=self.D[:, places])

    def to_outputs(self, places: list[int]) -> "LinearSystem":
        """Return the system with only the outputs at `places`."""
        return self._replace(C=self.C[places], D=self.D[places])

    @property
    def radius(self) -> float:
        """The size of the largest pole."""
        return float(np.abs(np.linalg.eigvals(self.A)).max(initial=0.0))

    def over(self, steps: int) -> tuple[Array, Array]:
        """Return O and T in y_f = O x + T u_f, for sequences of `steps` samples."""
        A, B, C, D = self
        free = [C]
        for _ in range(steps - 1):
            free.append(clean_product(free[-1], A))
        markov = [D, *(clean_product(block, B) for block in free[:-1]), np.zeros(D.shape)]
        ages = np.subtract.outer(np.arange(steps), np.arange(steps)).clip(-1)
        T = np.array(markov)[ages].transpose(0, 2, 1, 3)
        return np.vstack(free), T.reshape(steps * len(D), -1)

    def step_responses(self, samples: int) -> Array:
        """Return the first `samples` of the unit step responses, (samples, outputs, inputs).

        Doubling keeps it quick for slow systems too.
        """
        states = self.B[None]
        power = self.A
        with np.errstate(over="ignore", invalid="ignore"):
            while len(states) < samples:
                states = np.concatenate([states, power @ states])
                power = power @ power
            return np.concatenate([self.D[None], self.C @ states[: samples - 1]]).cumsum(axis=0)

    def response(self, points: Complex) -> Complex:
        """Return C (z I − A)⁻¹ B + D at each z in `points`, (points, outputs, inputs).

        One Schur form serves all points, where python-control factorises at each of them.
        """
        A, B, C, D = self
        if len(A) == 0:
            return D + 0 * points[:, None, None]
        with np.errstate(invalid="ignore"):  # SciPy also casts the scales to integers
            A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        upper, basis = linalg.schur(A, "complex")
        B = basis.conj().T @ (B / scale[:, None])
        x = np.zeros((len(A), len(points) * B.shape[1]), complex)
        z = np.repeat(points, B.shape[1])
        known = np.tile(B, len(points))
        for k in reversed(range(len(A))):
            x[k] = (known[k] + upper[k, k + 1 :] @ x[k + 1 :]) / (z - upper[k, k])
        return ((C * scale) @ basis @ x).reshape(len(C), len(points), -1).swapaxes(0, 1) + D
