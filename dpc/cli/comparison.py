"""The old PID, the best PID and the predictive controller, on the same plant and the same steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import dpc
from dpc.cli.console import collected_warnings
from dpc.cli.scenario import Controller, Measures, Scenario, measure
from dpc.common.arrays import Array

#: In the picture, each step is followed for this many times the longest settling time.
SETTLING_FACTOR = 1.5
#: A slow PID lengthens that by at most this factor.
MOST_PATIENCE = 2.5
#: It is followed for at least and at most these numbers of samples.
STAGE_SAMPLES = 40, 1500
#: `tune_pid` takes these arguments of `tune`.
SHARED_LIMITS = "max_sensitivity", "input_noise", "input_travel"


@dataclass(frozen=True, eq=False)
class Contender:
    """One controller in the comparison: its review, and what it made of the scenario."""

    name: str
    controller: Controller | dpc.PID
    review: dpc.Review
    keeps_limits: bool = True  # on the sensitivity and the noise
    measures: Measures | None = None  # None if it is unstable, or ran away
    run: dpc.Simulation | None = None  # through all steps in turn, with noise

    @property
    def load_error(self) -> float:
        """The area under the first output's error after a load; infinite for an unstable loop."""
        return float(self.measures.load_error[0]) if self.measures else np.inf


@dataclass(frozen=True, eq=False)
class Comparison:
    """The contenders and what they met."""

    predictive: Contender
    best_pid: Contender | None
    best_pi: Contender | None  # None also where the best PID is a PI
    old_pid: Contender | None
    why_no_pid: str  # empty where a PID was sought
    scenario: Scenario
    stage_length: int  # of the contenders' runs
    large_steps: dpc.Simulation | None  # of the predictive controller, up to its limits
    time_unit: str  # "samples" for a log without times

    @property
    def contenders(self) -> list[Contender]:
        """The contenders that are shown, from the old PID to the predictive controller."""
        return [x for x in (self.old_pid, self.best_pid, self.predictive) if x is not None]


def compare(
    controller: Controller, identification: dpc.Identification, tuned_with: dict[str, Any]
) -> Comparison:
    """Review `controller` and any PIDs, and run them through one scenario on its model."""
    plant = getattr(controller, "identification", None) or identification
    layout = controller.layout
    scenario = Scenario.for_controller(controller, plant)
    why_no_pid = _obstacle_to_a_pid(controller, plant)
    contenders = [Contender("Predictive", controller, controller.review())]
    if not why_no_pid:
        contenders += _pids(controller, plant, identification.old_pid, tuned_with)
    contenders = [_measured(contender, controller, scenario) for contender in contenders]

    length = _stage_length(layout, contenders)
    noise = plant.noise[layout.measured]
    by_name = {
        x.name: replace(x, run=_run(x, controller, *scenario.in_turn(length), noise))
        for x in contenders
    }
    predictive = by_name["Predictive"]
    large_steps = None
    has_limits = layout.outputs > 1 or np.isfinite(controller.limits("y_bounds")).any()
    if has_limits and (at_limits := predictive.review.at_limits):
        large_steps = _run(predictive, controller, at_limits.reference, None, noise)
    return Comparison(
        predictive=predictive,
        best_pid=by_name.get("Best PID"),
        best_pi=by_name.get("Best PI"),
        old_pid=by_name.get("Your PID"),
        why_no_pid=why_no_pid,
        scenario=scenario,
        stage_length=length,
        large_steps=large_steps,
        time_unit="s" if layout.dt else "samples",
    )


def _obstacle_to_a_pid(controller: Controller, plant: dpc.Identification) -> str:
    """Return a sentence on why no PID can do the job of `controller`; an empty one if one can."""
    layout = controller.layout
    if layout.inputs > 1 or layout.outputs > 1:
        return "PIDs are compared only where there is one input and one output."
    if not layout.weighted:
        return "No PID is compared, since there is no set point."
    if np.isfinite(controller.limits("du_bounds")).any():
        return "No PID is compared, since it would not keep the limit on the input's moves."
    if plant.system.D[:, layout.commanded].any() and not layout.current_output:
        return "No PID is compared, since the input shows in the output within the same sample."
    return ""


def _pids(
    controller: Controller,
    plant: dpc.Identification,
    old: dpc.PID | None,
    tuned_with: dict[str, Any],
) -> list[Contender]:
    """Return any `old` PID, and the best PID and PI within the limits that `controller` has."""
    bounds = tuple(controller.limits("u_bounds")[:, 0])
    limits = {key: np.ravel(tuned_with[key])[0] for key in SHARED_LIMITS if key in tuned_with}
    if limits.get("input_travel", 0) is None:  # no limit, so that on the noise is the usual one
        limits["input_travel"] = bounds[1] - bounds[0]
        limits.setdefault("input_noise", 0.01 * (bounds[1] - bounds[0]))
    pids = []
    if old is not None:
        old = replace(old, dt=controller.layout.dt or 1, u_bounds=bounds)
        pids.append(Contender("Your PID", old, old.review(plant)))
    for name, derivative in ("Best PID", True), ("Best PI", False):
        try:
            with collected_warnings() as messages:
                pid = dpc.tune_pid(plant, bounds, derivative=derivative, **limits)
        except dpc.DPCError:
            break
        keeps_limits = set(messages) <= {finding.message for finding in plant.findings}
        pids.append(Contender(name, pid, pid.review(plant), keeps_limits))
        if not (pid.derivative_time or pid.filter_time):
            break
    return pids


def _measured(contender: Contender, plant: Controller, scenario: Scenario) -> Contender:
    """Return `contender` with its measures on the model of `plant`, unless it runs away."""
    if not contender.review.stable:
        return contender
    try:
        return replace(
            contender, measures=measure(contender.controller, contender.review, plant, scenario)
        )
    except dpc.DPCError:
        return contender


def _run(
    contender: Contender, plant: Controller, reference: Array, load: Array | None, noise: Array
) -> dpc.Simulation | None:
    """Simulate a `contender` on the model of the controller `plant`; None if it runs away."""
    if contender.measures is None:
        return None
    try:
        return dpc.simulate(
            contender.controller, plant, reference=reference, load=load, noise=noise
        )
    except dpc.DPCError:
        return None


def _stage_length(layout: dpc.Layout, contenders: list[Contender]) -> int:
    """Return the samples for which the picture follows each step, by the first contender."""
    times = [x.measures.settling_time.max() / (layout.dt or 1) for x in contenders if x.measures]
    first = (times[0] if times else 0) or 2 * layout.steps
    slowest = min(max([first, *times]), MOST_PATIENCE * first)
    return int(np.clip(SETTLING_FACTOR * slowest, *STAGE_SAMPLES))
