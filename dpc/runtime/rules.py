"""The rules of the runner, with no network and no clock.

Whoever runs them calls `decide` once a cycle, makes the writes that it returns, and tells
`conclude` how that went. A cycle that was skipped is a call of `decide` with no values.

A cycle is blind if nothing may be written in it: the PLC did not answer, a read-back or a tag of
the hand-over is bad, or there is no plan. `bridge` blind cycles in a row are borne. A lost reading
or setting is borne for `bridge` + `coast` cycles, and control goes on meanwhile.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.runtime.config import Plant
from dpc.runtime.planner import Planner
from dpc.runtime.read_backs import ReadBackWatch
from dpc.runtime.tags import COUNTER_END, Write
from dpc.runtime.view import Values, View, Viewer

Mode = Literal["off", "shadow", "control"]

#: A real valve's read-back may lie beyond the design's limits by this share of their range.
READ_BACK_SLACK = 0.02


class Decision(NamedTuple):
    """What the rules make of one cycle."""

    mode: Mode
    reason: str
    view: View
    proposed: Array  # NaN where there is no plan, and for an input in manual
    writes: list[Write]  # in the order in which they must be made


class Supervisor:
    """Decides in each cycle whether the controller is in charge, and what is written."""

    def __init__(self, plant: Plant, may_control: bool) -> None:
        self._plant = plant
        self._may_control = may_control
        self._viewer = Viewer(plant)
        self._planner = Planner(plant)
        self._design = plant.controller.limits("u_bounds")
        self._read_back_watch = ReadBackWatch(self._design[1] - self._design[0])
        self._in_control = False
        self._is_taking_over = False
        self._has_seen_active = False
        self._must_clear_active = False
        self._was_request_off = False
        self._why_not = ""  # why a request that still stands gives no control
        self._heartbeat = 0
        self._blind_cycles = 0
        self._lossy_cycles = 0
        self._cycles_without_heartbeat = 0
        self._decision: Decision | None = None

    def decide(self, values: Values, trouble: str = "") -> Decision:
        """Return the decision on one cycle's `values`; `trouble` says why there are none, if so."""
        view = self._viewer.view(values, trouble)
        self._blind_cycles = self._blind_cycles + 1 if view.blindness else 0
        self._lossy_cycles = self._lossy_cycles + 1 if view.loss else 0
        self._read_back_watch.take(view.read_backs)
        proposed, no_plan = self._plan(view)
        self._is_taking_over = False
        is_new_request = self._note_request(view)
        if self._in_control:
            self._keep_or_shed(view, no_plan)
        elif is_new_request and self._may_control:
            self._take_over(view, no_plan)

        writes = self._clearing(view)
        obstacle = no_plan
        if self._in_control:
            if not (obstacle or view.active or self._is_taking_over):
                obstacle = "active is not true"
            self._cycles_without_heartbeat += 1
            writes = [] if obstacle else self._control_writes(view, proposed)
        self._read_back_watch.note_writes(
            np.where(self._in_control and not obstacle, proposed, np.nan)
        )
        self._decision = Decision(
            self._mode(), self._reason(view, obstacle), view, proposed, writes
        )
        return self._decision

    def conclude(self, failure: str = "") -> Decision:
        """Note that the last writes were made, or else why not; return what is left to write."""
        decision = self._decision
        assert decision is not None
        if not self._in_control:
            self._must_clear_active &= bool(failure)
            return decision._replace(writes=[])
        if decision.writes and not failure:
            self._cycles_without_heartbeat = 0
        reason = failure or decision.reason
        cycles_borne = 0 if self._is_taking_over else self._plant.bridge
        if self._cycles_without_heartbeat <= cycles_borne:
            return decision._replace(reason=reason, writes=[])
        self._shed(reason)
        clearing = self._clearing(decision.view)
        return decision._replace(mode=self._mode(), reason=self._why_not, writes=clearing)

    def stop(self) -> list[Write]:
        """Shed for good, and return what must still be written."""
        if self._in_control:
            self._shed("the runner was stopped")
        self._may_control = False
        return [Write(self._plant.handover.active, 0)] if self._must_clear_active else []

    def _plan(self, view: View) -> tuple[Array, str]:
        """Follow the plant, and return the proposed inputs; or NaN, and why there are none."""
        nothing = np.full(len(view.read_backs), np.nan)
        planner = self._planner
        if self._is_off():
            planner.forget()
            return nothing, view.blindness or view.loss
        try:
            planner.follow(view)
            if (
                view.blindness
                or np.isnan(view.set_points[self._plant.controller.layout.weighted]).any()
            ):
                return nothing, view.blindness or view.loss
            if planner.missing_samples:
                return nothing, f"the window is full in {planner.missing_samples} cycles"
            proposed = planner.propose(view)
        except Exception as error:  # whatever it is, the plant must be handed back in good order
            planner.forget()
            return nothing, f"the controller failed: {error}"
        if proposed is None:
            return nothing, "no input keeps the limits"
        return np.where(view.is_remote, proposed.clip(*self._design), np.nan), ""

    def _note_request(self, view: View) -> bool:
        """Say whether the request has just turned from false to true."""
        if view.request is None:
            # After an outage, nobody knows whether a request that stands is still meant.
            self._was_request_off &= not self._is_off()
            return False
        is_new = view.request and self._was_request_off
        self._was_request_off = not view.request
        if not view.request:
            self._why_not = ""
        return is_new

    def _take_over(self, view: View, no_plan: str) -> None:
        """Begin control if every check holds, and else keep the reason why not."""
        is_clear = view.active is False and not self._must_clear_active
        not_clear = "" if is_clear else "active is not false"
        if obstacle := view.loss or no_plan or not_clear or self._input_beyond_limits(view):
            self._why_not = f"request refused: {view.blindness or obstacle}"
            return
        self._in_control = self._is_taking_over = True
        self._has_seen_active = False
        self._cycles_without_heartbeat = 0
        self._why_not = ""
        if math.isfinite(view.heartbeat):
            self._heartbeat = int(view.heartbeat)

    def _keep_or_shed(self, view: View, no_plan: str) -> None:
        """Shed if control must not go on for even this cycle."""
        if view.request is False:
            self._shed("the request was withdrawn")
        elif view.active is False and self._has_seen_active:
            self._shed("the PLC cleared active")
        elif self._is_off() or self._planner.missing_samples:
            self._shed(no_plan)
        elif beyond := self._input_beyond_limits(view):
            self._shed(beyond)
        elif late := self._late_read_back(self._read_back_watch.does_harm):
            self._shed(late)
        self._has_seen_active |= bool(view.active)

    def _shed(self, reason: str) -> None:
        """End control for this `reason`. Only a new request begins it again."""
        self._in_control = False
        self._must_clear_active = True
        self._why_not = f"shed: {reason}"

    def _input_beyond_limits(self, view: View) -> str:
        """Name a remote input that is so far beyond its limits that any write would be a jump."""
        slack = READ_BACK_SLACK * (self._design[1] - self._design[0])
        distances = np.abs(view.read_backs - view.read_backs.clip(*self._design))
        names = self._plant.controller.layout.input_names
        beyond = np.flatnonzero(view.is_remote & (distances > slack))
        return f"{names[beyond[0]]} is beyond the controller's limits" if len(beyond) else ""

    def _late_read_back(self, is_late: Flags) -> str:
        """Name the first input whose read-back `is_late`; the text is empty if there is none."""
        if not is_late.any():
            return ""
        name = self._plant.controller.layout.input_names[is_late.argmax()]
        return f"the read-back of {name} shows each write a cycle late"

    def _control_writes(self, view: View, proposed: Array) -> list[Write]:
        """Return the writes of a good cycle in control. The heartbeat comes last."""
        handover = self._plant.handover
        writes = [
            # On its way to a limit that has jumped, an input is still beyond that limit.
            Write(tags.write, u, min(lower, u), max(upper, u))
            for tags, u, (lower, upper) in zip(
                self._plant.inputs, proposed.tolist(), view.u_limits.T.tolist(), strict=True
            )
            if not math.isnan(u)
        ]
        if self._is_taking_over:
            writes.append(Write(handover.active, 1))
        self._heartbeat = (self._heartbeat + 1) % COUNTER_END
        return [*writes, Write(handover.heartbeat, self._heartbeat)]

    def _clearing(self, view: View) -> list[Write]:
        """Return the write that clears `active`, where this or a killed runner has left it set."""
        is_due = self._may_control and (self._must_clear_active or view.active)
        return [Write(self._plant.handover.active, 0)] if is_due else []

    def _is_off(self) -> bool:
        """Say whether the plant has been out of sight for too long to follow it."""
        plant = self._plant
        return self._blind_cycles > plant.bridge or self._lossy_cycles > plant.bridge + plant.coast

    def _mode(self) -> Mode:
        """Return the present mode."""
        return "control" if self._in_control else "off" if self._is_off() else "shadow"

    def _reason(self, view: View, obstacle: str) -> str:
        """Return why the mode is what it is, and anything that is amiss in it."""
        if self._in_control:
            names = self._plant.controller.layout.input_names
            in_manual = [f"{names[i]} is in manual" for i in np.flatnonzero(~view.is_remote)]
            late = self._late_read_back(self._read_back_watch.is_late)
            return obstacle or view.loss or late or " and ".join(in_manual) or "requested"
        if present := obstacle or view.loss:
            is_told = not self._why_not or present in self._why_not
            return (self._why_not or present) if is_told else f"{self._why_not}; now {present}"
        if not self._may_control:
            return "only watching"
        if view.request:
            return f"{self._why_not or 'the request is old'}; turn the request off and on"
        return self._why_not or "ready for a request"
