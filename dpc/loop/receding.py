"""The window and the bookkeeping of a loop around real hardware."""

import copy
from typing import Self

from numpy.typing import ArrayLike

from dpc.common.arrays import Array
from dpc.layout import Policy
from dpc.loop.stepping import Fallback, Status, Stepper


class RecedingHorizon:
    """Runs a controller or a law, one sample at a time.

    At each sample call `next_input`, apply the result, measure, and call `update`. Under
    manual control call `update` alone: the window stays current, so control can be taken over
    at any sample without a bump. A call that raises changes nothing.

    Parameters
    ----------
    controller_or_law : PredictiveController or PiecewiseAffineLaw
    window : array_like, optional
        The first ξ. Without it, the last applied input is held until the window is full.
    initial_input : (m,) array_like, optional
        The input in force before the first `update`; by default ``layout.rest_input``.
    fallback : {None, "hold", "plan"}
        What to do when a step is infeasible or a measurement is not finite: raise; hold the
        last applied input; or follow the last optimal plan and then hold its end. After a bad
        measurement the fallback lasts until the window has refilled. An input that is held while
        beyond `u_bounds` is brought back, as fast as `du_bounds` allow.
    """

    def __init__(
        self,
        controller_or_law: Policy,
        window: ArrayLike | None = None,
        initial_input: ArrayLike | None = None,
        fallback: Fallback = None,
    ) -> None:
        self._stepper = Stepper(controller_or_law, window, initial_input, fallback)
        self._memory = self._stepper.first_memory()

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _memory=copy.deepcopy(self._memory))
        return twin

    @property
    def ready(self) -> bool:
        """Whether the window is full, so that `next_input` will optimise."""
        return self._memory.filled == self._stepper.past

    @property
    def window(self) -> Array | None:
        """A copy of the current ξ; None while it is not full, or if the state is the parameter."""
        return self._memory.window.copy() if self.ready and self._stepper.past else None

    @property
    def status(self) -> Status | None:
        """How the latest input came about: "startup", "optimal", "hold" or "plan"."""
        return self._memory.status

    @property
    def fallbacks(self) -> int:
        """The number of completed samples on which the fallback was used."""
        return self._memory.fallbacks

    def next_input(
        self,
        reference: ArrayLike | None = None,
        state: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
    ) -> Array:
        """u(k), (m,). `state` is x(k), for a controller or law whose parameter is the state.

        `reference` and `disturbance` are as in `PredictiveController.solve`.
        """
        self._stepper.decide(self._memory, reference, state, disturbance)
        return self._memory.first_input()

    def update(
        self, u: ArrayLike, y: ArrayLike | None = None, disturbance: ArrayLike | None = None
    ) -> None:
        """Record the input that was really applied at sample k, and the output measured there.

        `y` holds the measured outputs, and `disturbance` its value at sample k, by default the one
        given to `next_input`. Neither is needed where the parameter is the state.
        """
        self._stepper.advance(self._memory, u, y, disturbance)

    def reset(self) -> None:
        """Empty the window, as after missed samples, and start up from the last applied input."""
        memory = self._memory
        memory.spare[:] = memory.last_input
        memory.filled, memory.running = 0, not self._stepper.past
        memory.plan = memory.present = memory.status = None
