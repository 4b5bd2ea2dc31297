"""A controller's linear part, and the loop that it closes around a plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.analysis.frequency import angles_for
from dpc.common.arrays import Array, Complex, unit_blocks
from dpc.layout import Layout
from dpc.prediction.linear_system import LinearSystem

#: A pole this near the unit circle does not decay.
MARGINAL = 1e-9


def linear_controller(gain: Array, layout: Layout) -> LinearSystem:
    """The system of u = gain @ θ, from the measurements, the set point and the disturbance."""
    n, names = len(layout.memory), layout.port_names(reference=True)
    over = unit_blocks(memory=n, y=len(names[0]), r=len(names[1]), d=len(names[2]))
    present = dict(zip(layout.ports, (over.y, over.r, over.d), strict=True))
    remembered = iter(over.memory)
    u = gain @ [
        next(remembered) if x.sample < 0 else present[x.signal][x.channel] for x in layout.entries
    ]
    later = layout.next_memory(over.memory, u, over.d, over.y)
    return LinearSystem(later[:, :n], later[:, n:], u[:, :n], u[:, n:])


@dataclass(frozen=True, eq=False)
class Loop:
    """The closed loop, from (r, a load on the plant's input, noise) to (y, the plant's input).

    The noise is on the measured outputs; there is none where the state is measured.
    """

    system: LinearSystem
    outputs: int
    spare: int  # poles at 1 that belong to inputs which neither cost nor show in a steady state

    @classmethod
    def around(
        cls, plant: LinearSystem, controller: LinearSystem, layout: Layout, spare: int
    ) -> "Loop":
        """The loop of `linear_controller` and a `plant` that has all of the record's inputs."""
        A, B, C, D = plant.from_inputs(layout.commanded)
        sizes = {"r": layout.outputs, "load": layout.inputs}
        sizes["noise"] = len(layout.measured) if layout.past else 0
        over = unit_blocks(x=len(A), s=len(controller.A), **sizes)
        x, s, r = over.x, over.s, over.r

        def seen(y: Array) -> Array:
            return np.vstack([y[layout.measured] + over.noise if layout.past else x, r])

        # Only one of the plant and the controller has a direct term, so nothing is circular.
        known = len(seen(C @ x))
        u = controller.C @ s + controller.D[:, :known] @ seen(C @ x) + over.load
        y = C @ x + D @ u
        later = np.vstack([A @ x + B @ u, controller.A @ s + controller.B[:, :known] @ seen(y)])
        n, out = len(later), np.vstack([y, u])
        return cls(
            LinearSystem(later[:, :n], later[:, n:], out[:, :n], out[:, n:]), layout.outputs, spare
        )

    @property
    def loads(self) -> slice:
        """Where the loads stand among its inputs, and the plant's inputs among its outputs."""
        return slice(self.outputs, len(self.system.C))

    @cached_property
    def angles(self) -> Array:
        """Enough frequencies to show every peak."""
        return angles_for(self.poles, 800)

    @cached_property
    def spectrum(self) -> Complex:
        """The frequency response at `angles`."""
        return self.system.response(np.exp(1j * self.angles))

    @cached_property
    def poles(self) -> Array:
        """The slowest first."""
        poles = np.linalg.eigvals(self.system.A).astype(complex)
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @cached_property
    def radius(self) -> float:
        """The size of the slowest pole that matters."""
        distances = np.abs(self.poles - 1)
        idle = [k for k in np.argsort(distances)[: self.spare] if distances[k] < 1e-6]
        return float(np.abs(np.delete(self.poles, idle)).max(initial=0.0))

    @cached_property
    def stable(self) -> bool:
        """Whether every pole that matters decays."""
        power = self.system.A
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(18):  # a small power proves it, in a fraction of the poles' time
                sizes = np.abs(power := power @ power)
                if sizes.sum() < 0.5:
                    return True
                power[sizes < 1e-100] = 0  # subnormal numbers are slow
        return self.radius < 1 - MARGINAL

    @cached_property
    def at_rest(self) -> Array:
        """The steady outputs per unit of each input."""
        # Just off z = 1, the poles of spare inputs, which y does not show, do no harm.
        A, B, C, D = self.system
        return C @ np.linalg.solve((1 + 1e-10 * bool(self.spare)) * np.eye(len(A)) - A, B) + D

    def offset(self) -> Array:
        """r − y at rest, per unit of r; NaN where there is no rest."""
        p = self.outputs
        return np.eye(p) - self.at_rest[:p, :p] if self.stable else np.full((p, p), np.nan)

    def steps(self, samples: int) -> Array:
        """The outputs after a unit step in each set point and load, (samples, outputs, steps)."""
        return self.system.from_inputs(list(range(self.loads.stop))).step_responses(samples)
