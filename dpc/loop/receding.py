"""The window and the bookkeeping of a loop around real hardware."""

import copy
from typing import Self

from numpy.typing import ArrayLike

from dpc.common.arrays import Array
from dpc.common.display import as_list
from dpc.errors import warn
from dpc.geometry.bounds import BoundsLike
from dpc.layout import Arguments, Policy
from dpc.loop.starting import first_memory, handed_over, resting_memory
from dpc.loop.stepping import Fallback, Status, Stepper

#: The number of samples that a loop remembers, which is the longest window of any controller.
HISTORY_SAMPLES = 1000


class RecedingHorizon:
    """Runs a controller or a law, one sample at a time.

    At each sample measure, call `step`, and apply the result. Where the applied input may differ
    from that, call `next_input`, apply, and call `update`. Under manual control call `update`
    alone: the window stays current, so control can be taken over at any sample without a bump.
    A call that raises changes nothing.

    Parameters
    ----------
    controller_or_law : PredictiveController or PiecewiseAffineLaw
    window : array_like, optional
        The first ξ. Without it or `start`, the last applied input is held until the window is full.
    initial_input : (m,) array_like, optional
        The input in force before the first `update`; by default ``layout.rest_input``.
    fallback : {None, "hold", "plan"}
        What to do when a step is infeasible or a measurement is not finite: raise; hold the
        last applied input; or follow the last optimal plan and then hold its end. After a bad
        measurement the fallback lasts until the window has refilled. An input that is held while
        beyond `u_bounds` is brought back, as fast as `du_bounds` allow.
    bridge : int
        Up to this many lost readings in a row are replaced by the last good one, or with `coast`
        by their predictions; control goes on.
    coast : int
        For up to this many samples after those, a lost reading is replaced by its prediction. Its
        set point is given up, and the other outputs stay in control. Not for a law.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> loop, y = dpc.RecedingHorizon(controller), 0.0
    >>> for _ in range(60):
    ...     y = 0.9 * y + 0.1 * loop.step(y, reference=1).item()
    >>> round(y, 2), loop.status
    (1.0, 'optimal')
    """

    _has_checked_set_point = False

    def __init__(
        self,
        controller_or_law: Policy,
        window: ArrayLike | None = None,
        initial_input: ArrayLike | None = None,
        fallback: Fallback = None,
        bridge: int = 0,
        coast: int = 0,
    ) -> None:
        self._stepper = Stepper(controller_or_law, fallback, bridge, coast)
        self._memory = first_memory(self._stepper, window, initial_input, HISTORY_SAMPLES)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _memory=copy.deepcopy(self._memory))
        return twin

    @property
    def controller(self) -> Policy:
        """The controller or law in charge.

        Assign another with the same signals and sample time, and it takes over at once. The loop
        remembers enough samples for a longer window too, so the input does not jump.
        """
        return self._stepper.policy

    @controller.setter
    def controller(self, controller_or_law: Policy) -> None:
        old = self._stepper
        stepper = Stepper(controller_or_law, old.fallback, old.bridge, old.coast)
        self._memory = handed_over(self._memory, self._stepper, stepper)
        self._stepper = stepper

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
        """How the latest input came about: "startup", "optimal", "hold" or "plan".

        In place of "optimal" it is "bridged" or "coasting" while the newest reading is a replaced
        one; and "conflict" if `steady_target` finds no steady state that meets all bounds.
        """
        return self._memory.status

    @property
    def fallbacks(self) -> int:
        """The number of completed samples on which the fallback was used."""
        return self._memory.fallbacks

    def start(
        self, u: ArrayLike, y: ArrayLike | None, disturbance: ArrayLike | None = None
    ) -> None:
        """Fill the window as if the plant had rested at these values, so control begins at once.

        `u` is the input in force, and `y` holds the measured outputs. If the plant is still on the
        move, the first inputs are rougher than after a window of real samples.
        """
        memory = resting_memory(self._stepper, u, y, disturbance, HISTORY_SAMPLES)
        memory.fallbacks = self._memory.fallbacks
        self._memory = memory

    def step(
        self,
        y: ArrayLike | None,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        u_bounds: BoundsLike = None,
        du_bounds: BoundsLike = None,
        y_bounds: BoundsLike = None,
        prices: ArrayLike | None = None,
        manual: ArrayLike | None = None,
    ) -> Array:
        """Return u(k), (m,), and take it as applied: `next_input` and `update` in one call.

        `y` holds the measured outputs at sample k, or the state where that is the parameter. The
        other arguments are as in `PredictiveController.solve`.
        """
        if reference is None and not self._has_checked_set_point:
            self._check_missing_set_point()
        given: Arguments = {"reference": reference, "disturbance": disturbance}
        if u_bounds is not None or du_bounds is not None or y_bounds is not None:
            given |= {"u_bounds": u_bounds, "du_bounds": du_bounds, "y_bounds": y_bounds}
        if prices is not None or manual is not None:
            given |= {"prices": prices, "manual": manual}
        return self._stepper.step(self._memory, y, given)

    def next_input(
        self,
        reference: ArrayLike | None = None,
        state: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output: ArrayLike | None = None,
        u_bounds: BoundsLike = None,
        du_bounds: BoundsLike = None,
        y_bounds: BoundsLike = None,
        prices: ArrayLike | None = None,
        manual: ArrayLike | None = None,
    ) -> Array:
        """Return u(k), (m,). `state` is x(k), for a controller or law whose parameter is the state.

        The other arguments are as in `PredictiveController.solve`.
        """
        if reference is None and not self._has_checked_set_point:
            self._check_missing_set_point()
        given: Arguments = {
            "xi": state,
            "reference": reference,
            "disturbance": disturbance,
            "output": output,
        }
        if u_bounds is not None or du_bounds is not None or y_bounds is not None:
            given |= {"u_bounds": u_bounds, "du_bounds": du_bounds, "y_bounds": y_bounds}
        if prices is not None or manual is not None:
            given |= {"prices": prices, "manual": manual}
        self._stepper.decide(self._memory, given)
        return self._memory.first_input()

    def _check_missing_set_point(self) -> None:
        """Warn, once, if the default set point of zero lies far from the controller's record."""
        problem = getattr(self.controller, "problem", None)
        if problem is not None and (levels := problem.at_points()[0].levels_far_from_zero):
            places = as_list([f"{name} = {level:.3g}" for name, level in levels.items()])
            warn(
                f"No reference was given, so the set point is zero, but the record lies around "
                f"{places}. Pass reference=… with the set point; reference=0 if zero is meant."
            )
        self._has_checked_set_point = True

    def update(
        self, u: ArrayLike, y: ArrayLike | None = None, disturbance: ArrayLike | None = None
    ) -> None:
        """Record the input that was really applied at sample k, and the output measured there.

        `y` holds the measured outputs, and `disturbance` its value at sample k. Each is by default
        the one given to `next_input`. Neither is needed where the parameter is the state.
        """
        self._stepper.advance(self._memory, u, y, disturbance)

    def reset(self) -> None:
        """Empty the window, as after missed samples, and start up from the last applied input."""
        memory = self._memory
        memory.spare[:] = memory.last_input
        memory.filled = memory.recorded = memory.lost = 0
        memory.running = not self._stepper.past
        memory.plan = memory.present = memory.status = memory.coasted = None
