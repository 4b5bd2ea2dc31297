"""A controller's linear part, and the loop that it closes around a plant."""

from dataclasses import dataclass
from functools import cached_property

import control
import numpy as np

from dpc.common.arrays import Array, unit_blocks
from dpc.common.names import plain_names
from dpc.layout import Layout
from dpc.prediction.plausible import Matrices

#: A pole this near the unit circle does not decay.
MARGINAL = 1e-9


def linear_controller(gain: Array, layout: Layout) -> control.StateSpace:
    """The system of u = gain @ θ, from the measurements, the set point and the disturbance."""
    n, names = len(layout.memory), layout.port_names(reference=True)
    over = unit_blocks(memory=n, y=len(names[0]), r=len(names[1]), d=len(names[2]))
    present = dict(zip(layout.ports, (over.y, over.r, over.d), strict=True))
    remembered = iter(over.memory)
    u = gain @ [
        next(remembered) if x.sample < 0 else present[x.signal][x.channel] for x in layout.entries
    ]
    later = layout.next_memory(over.memory, u, over.d, over.y)
    return control.ss(
        *(later[:, :n], later[:, n:], u[:, :n], u[:, n:]),
        dt=layout.dt or True,
        inputs=plain_names(sum(names, ())),
        outputs=plain_names(layout.input_names),
    )


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop, from (r, an offset on the plant's input) to (y, the plant's input)."""

    matrices: Matrices
    outputs: int
    spare: int  # poles at 1 that belong to inputs which neither cost nor show in a steady state

    @classmethod
    def around(
        cls, plant: Matrices, controller: control.StateSpace, layout: Layout, spare: int
    ) -> "Loop":
        """The loop of `linear_controller` and a `plant` that has all of the record's inputs."""
        A, B, C, D = plant
        B, D = B[:, layout.commanded], D[:, layout.commanded]
        over = unit_blocks(x=len(A), s=controller.nstates, r=layout.outputs, offset=layout.inputs)
        x, s, r, offset = over.x, over.s, over.r, over.offset
        # A controller that works from a window has no direct term from y, so nothing is circular.
        seen = (C @ x)[layout.measured] if layout.past else x
        known = len(seen) + len(r)
        u = controller.C @ s + controller.D[:, :known] @ np.vstack([seen, r]) + offset
        y = C @ x + D @ u
        seen = y[layout.measured] if layout.past else x
        later = np.vstack(
            [A @ x + B @ u, controller.A @ s + controller.B[:, :known] @ np.vstack([seen, r])]
        )
        n, out = len(later), np.vstack([y, u])
        return cls((later[:, :n], later[:, n:], out[:, :n], out[:, n:]), layout.outputs, spare)

    @cached_property
    def system(self) -> control.StateSpace:
        """The same as a system whose sample time is one."""
        return control.ss(*self.matrices, 1)

    @cached_property
    def poles(self) -> Array:
        """The slowest first."""
        poles = self.system.poles()
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @cached_property
    def radius(self) -> float:
        """The size of the slowest pole that matters."""
        distances = np.abs(self.poles - 1)
        idle = [k for k in np.argsort(distances)[: self.spare] if distances[k] < 1e-6]
        return float(np.abs(np.delete(self.poles, idle)).max(initial=0.0))

    @property
    def stable(self) -> bool:
        """Whether every pole that matters decays."""
        return self.radius < 1 - MARGINAL

    def offset(self) -> Array:
        """r − y at rest, per unit of r; NaN where there is no rest."""
        p = self.outputs
        if not self.stable:
            return np.full((p, p), np.nan)
        # Just off z = 1, the poles of spare inputs, which y does not show, do no harm.
        return np.eye(p) - np.real(self.system[:p, :p](1 + 1e-10 * bool(self.spare), squeeze=False))

    def step_responses(self, samples: int, set_points: list[int]) -> Array:
        """Each output after a unit step in the set point that is listed for it, (p, samples)."""
        (A, B, C, D), p = self.matrices, self.outputs
        state, responses = np.zeros((len(A), p)), np.zeros((p, samples))
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(samples):
                responses[:, k] = (C[:p] @ state + D[:p, :p])[range(p), set_points]
                state = A @ state + B[:, :p]
        return responses
