"""A controller's linear part, and the loop that it closes around a plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpc.analysis.frequency import frequency_grid
from dpc.common.arrays import Array, Complex, stacked, unit_blocks
from dpc.layout import Layout, Signal
from dpc.prediction.linear_system import LinearSystem

#: A pole within this distance of the unit circle does not decay.
MARGINAL_POLE_DISTANCE = 1e-9


def linear_controller(gain: Array, layout: Layout) -> LinearSystem:
    """Return the feedback u = `gain` @ θ as a linear system whose state is the loop's memory.

    Its inputs are the measurements, the set point and the disturbance. `layout` orders θ.
    """
    n = len(layout.memory)
    names = layout.port_names(reference=True)
    over = unit_blocks(memory=n, y=len(names[0]), r=len(names[1]), d=len(names[2]))
    present = dict(zip(layout.ports, (over.y, over.r, over.d), strict=True))
    remembered = iter(over.memory)
    u = gain @ [
        next(remembered) if entry.sample < 0 else present[entry.signal][entry.channel]
        for entry in layout.entries
    ]
    next_memory = layout.next_memory(over.memory, u, over.d, over.y)
    return LinearSystem(next_memory[:, :n], next_memory[:, n:], u[:, :n], u[:, n:])


def compact_controller(gain: Array, layout: Layout) -> LinearSystem:
    """Return the same feedback as `linear_controller`, with one state for each past input.

    That is the observer form. Its readings need no states, so a long window is quick to study.
    """
    if not layout.past:
        return linear_controller(gain, layout)
    m = layout.inputs
    names = layout.port_names(reference=True)
    sizes = dict(zip(layout.ports, map(len, names), strict=True))
    over = unit_blocks(state=layout.past * m, **sizes)
    taps = {
        signal: np.zeros((layout.past + 1, m, channels))
        for signal, channels in (sizes | {Signal.INPUT: m}).items()
    }
    for column, entry in zip(gain.T, layout.entries, strict=True):
        taps[entry.signal][max(-entry.sample, 0), :, entry.channel] += column
    from_ports = np.sum([taps[signal] @ getattr(over, signal) for signal in sizes], axis=0)
    u = over.state[:m] + from_ports[0]
    next_state = stacked(from_ports[1:] + taps[Signal.INPUT][1:] @ u)
    next_state[:-m] += over.state[m:]
    n = len(next_state)
    return LinearSystem(next_state[:, :n], next_state[:, n:], u[:, :n], u[:, n:])


@dataclass(frozen=True, eq=False)
class Loop:
    """A linear closed loop, from (r, a load on the plant's input, noise) to (y, the plant's input).

    The noise is on the measured outputs; there is none where the state is measured.
    """

    system: LinearSystem
    outputs: int
    spare: int  # poles at 1 that belong to inputs which neither cost nor show in a steady state
    idle_states: int = 0  # of the window, which `system` does without; their poles are at zero

    @classmethod
    def around(
        cls, plant: LinearSystem, controller: LinearSystem, layout: Layout, spare: int
    ) -> "Loop":
        """Return the closed loop of `controller`, from `compact_controller`, and `plant`.

        `plant` has all of the record's inputs. `spare` counts the inputs that neither cost nor show
        in a steady state.
        """
        A, B, C, D = plant.from_inputs(layout.commanded)
        sizes = {"r": layout.outputs, "load": layout.inputs}
        sizes["noise"] = len(layout.measured) if layout.past else 0
        over = unit_blocks(x=len(A), s=len(controller.A), **sizes)
        x = over.x
        s = over.s
        r = over.r

        def controller_inputs(y: Array) -> Array:
            """Return the controller's inputs, readings then set points, for the outputs `y`."""
            return np.vstack([y[layout.measured] + over.noise if layout.past else x, r])

        # Only one of the plant and the controller has a direct term, so nothing is circular.
        used = len(controller_inputs(C @ x))
        u = controller.C @ s + controller.D[:, :used] @ controller_inputs(C @ x) + over.load
        y = C @ x + D @ u
        next_state = np.vstack(
            [A @ x + B @ u, controller.A @ s + controller.B[:, :used] @ controller_inputs(y)]
        )
        outputs = np.vstack([y, u])
        n = len(next_state)
        system = LinearSystem(next_state[:, :n], next_state[:, n:], outputs[:, :n], outputs[:, n:])
        return cls(system, layout.outputs, spare, max(len(layout.memory) - len(controller.A), 0))

    @property
    def loads(self) -> slice:
        """The slice of the loads among the inputs, and of the plant's inputs among the outputs."""
        return slice(self.outputs, len(self.system.C))

    @cached_property
    def angles(self) -> Array:
        """The frequencies at which the loop is examined, in radians per sample.

        They are close enough to show every peak.
        """
        return frequency_grid(self.poles, 800)

    @cached_property
    def spectrum(self) -> Complex:
        """The closed loop's frequency response at `angles`, (angles, outputs, inputs)."""
        return self.system.response(np.exp(1j * self.angles))

    @cached_property
    def poles(self) -> Array:
        """The closed loop's poles, with the slowest first."""
        poles = np.append(np.linalg.eigvals(self.system.A), np.zeros(self.idle_states, complex))
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @cached_property
    def radius(self) -> float:
        """The magnitude of the slowest pole, leaving out the poles at 1 of spare inputs."""
        distances = np.abs(self.poles - 1)
        idle = [k for k in np.argsort(distances)[: self.spare] if distances[k] < 1e-6]
        return float(np.abs(np.delete(self.poles, idle)).max(initial=0.0))

    @cached_property
    def stable(self) -> bool:
        """Whether every pole lies inside the unit circle, apart from those at 1 of spare inputs."""
        power = self.system.A
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(18):  # a small power proves it, in a fraction of the poles' time
                power = power @ power
                sizes = np.abs(power)
                if sizes.sum() < 0.5:
                    return True
                power[sizes < 1e-100] = 0  # subnormal numbers are slow
        return self.radius < 1 - MARGINAL_POLE_DISTANCE

    @cached_property
    def at_rest(self) -> Array:
        """The closed loop's steady-state gain from each of its inputs to each of its outputs."""
        # Just off z = 1, the poles of spare inputs, which y does not show, do no harm.
        A, B, C, D = self.system
        return C @ np.linalg.solve((1 + 1e-10 * bool(self.spare)) * np.eye(len(A)) - A, B) + D

    def offset(self) -> Array:
        """Return the steady error r − y per unit of set point, (p, p); NaN for an unstable loop."""
        p = self.outputs
        return np.eye(p) - self.at_rest[:p, :p] if self.stable else np.full((p, p), np.nan)

    def steps(self, samples: int) -> Array:
        """Return the first `samples` of the responses to a unit step in each set point and load.

        The shape is (samples, the outputs and then the plant's inputs, the steps).
        """
        return self.system.from_inputs(list(range(self.loads.stop))).step_responses(samples)
