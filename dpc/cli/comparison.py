"""The old PID, the best PID and the predictive controller, on the same plant and the same steps."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import dpc
from dpc.common.arrays import Array

Controller: TypeAlias = dpc.PredictiveController | dpc.ScheduledController

#: A step in a set point is this share of the range that its output had in the log.
STEP_SHARE = 0.25
#: A step in the load is this share of its input's range.
LOAD_SHARE = 0.05
#: Each step is followed for this many times the longest settling time.
SETTLING_FACTOR = 1.5
#: A slow PID lengthens that by at most this factor.
MOST_PATIENCE = 2.5
#: A step is followed for at least and at most these numbers of samples.
STAGE_SAMPLES = 40, 1500
#: `tune_pid` takes these arguments of `tune`.
SHARED_LIMITS = "max_sensitivity", "input_noise", "input_travel"


class Scenario(NamedTuple):
    """A step in each set point in turn, and then a step in the load on each input."""

    steps: Array  # of each set point; zero for an output that has none
    loads: Array
    reference: Array  # (outputs, samples)
    load: Array  # (inputs, samples)


@dataclass(frozen=True, eq=False)
class Contender:
    """One controller in the comparison: its review, and its run through the scenario."""

    name: str
    controller: Controller | dpc.PID
    review: dpc.Review
    run: dpc.Simulation | None = None  # None if it is unstable, or ran away
    keeps_limits: bool = True  # on the sensitivity and the noise
    time_unit: str = "s"  # of its settings; "samples" for a log without times


@dataclass(frozen=True, eq=False)
class Comparison:
    """The contenders and what they met. Only a single loop with a set point has PIDs."""

    predictive: Contender
    best_pid: Contender | None
    old_pid: Contender | None
    scenario: Scenario
    large_steps: dpc.Simulation | None  # of the predictive controller, up to its limits
    why_no_pid: str  # empty where a PID was sought

    @property
    def contenders(self) -> list[Contender]:
        """The contenders that there are, from the old PID to the predictive controller."""
        return [x for x in (self.old_pid, self.best_pid, self.predictive) if x is not None]


def compare(
    controller: Controller, identification: dpc.Identification, tuned_with: dict[str, Any]
) -> Comparison:
    """Review `controller` and any PIDs, and run them through one scenario on its model."""
    plant = getattr(controller, "identification", None) or identification
    layout = controller.layout
    predictive = Contender("Predictive", controller, controller.review())
    best_pid = old_pid = None
    why_no_pid = _obstacle_to_a_pid(layout, plant)
    if not why_no_pid:
        bounds = tuple(controller.limits("u_bounds")[:, 0])
        best_pid = _best_pid(plant, bounds, tuned_with)
        if old := identification.old_pid:
            old = replace(old, dt=layout.dt or 1, u_bounds=bounds)
            old_pid = Contender("Your PID", old, old.review(plant))
    pids = [pid for pid in (best_pid, old_pid) if pid is not None]
    scenario = _scenario(controller, plant, _stage_length(layout, predictive, pids))
    noise = plant.noise[layout.measured]

    def simulated(contender: Contender) -> Contender:
        run = _run(contender, controller, scenario.reference, scenario.load, noise)
        return replace(contender, run=run, time_unit="s" if layout.dt else "samples")

    large_steps = None
    has_limits = layout.outputs > 1 or np.isfinite(controller.limits("y_bounds")).any()
    if has_limits and (at_limits := predictive.review.at_limits):
        large_steps = _run(predictive, controller, at_limits.reference, None, noise)
    return Comparison(
        simulated(predictive),
        best_pid and simulated(best_pid),
        old_pid and simulated(old_pid),
        scenario,
        large_steps,
        why_no_pid,
    )


def _obstacle_to_a_pid(layout: dpc.Layout, plant: dpc.Identification) -> str:
    """Return a sentence on why no PID can meet the same plant; an empty one if a PID can."""
    if layout.inputs > 1 or layout.outputs > 1:
        return "PIDs are compared only where there is one input and one output."
    if not layout.weighted:
        return "No PID is compared, since there is no set point."
    if plant.system.D[:, layout.commanded].any() and not layout.current_output:
        return "No PID is compared, since the input shows in the output within the same sample."
    return ""


def _best_pid(
    plant: dpc.Identification, bounds: tuple[float, ...], tuned_with: dict[str, Any]
) -> Contender | None:
    """Return the best PID within the controller's limits on robustness and noise, if any."""
    limits = {key: np.ravel(tuned_with[key])[0] for key in SHARED_LIMITS if key in tuned_with}
    if limits.get("input_travel", 0) is None:  # the job asks for no limit
        limits["input_travel"] = bounds[1] - bounds[0]
        limits.setdefault("input_noise", 0.01 * limits["input_travel"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            pid = dpc.tune_pid(plant, bounds, **limits)
        except dpc.DPCError:
            return None
    of_the_log = {finding.message for finding in plant.findings}
    messages = {str(x.message) for x in caught if issubclass(x.category, dpc.DataWarning)}
    return Contender("Best PID", pid, pid.review(plant), keeps_limits=messages <= of_the_log)


def _run(
    contender: Contender, plant: Controller, reference: Array, load: Array | None, noise: Array
) -> dpc.Simulation | None:
    """Simulate a `contender` on the model of the controller `plant`; None if it runs away."""
    if not contender.review.stable:
        return None
    try:
        return dpc.simulate(
            contender.controller, plant, reference=reference, load=load, noise=noise
        )
    except dpc.DPCError:
        return None


def _stage_length(layout: dpc.Layout, predictive: Contender, pids: list[Contender]) -> int:
    """Return the samples for which each step is followed."""
    quickest = predictive.review.settling_time.max() / (layout.dt or 1) or 2 * layout.steps
    slowest = max([quickest, *(x.review.settling_time.max() / (layout.dt or 1) for x in pids)])
    return int(np.clip(SETTLING_FACTOR * min(slowest, MOST_PATIENCE * quickest), *STAGE_SAMPLES))


def _scenario(controller: Controller, plant: dpc.Identification, length: int) -> Scenario:
    """Return steps that suit the log's sizes and stay within the limits, each `length` long."""
    layout = controller.layout
    resting_inputs = plant.rest[0][layout.commanded]
    resting = dpc.simulate(controller, reference=plant.rest[1], steps=2).outputs[:, 0]
    lower, upper = controller.limits("y_bounds")
    resting = resting.clip(lower, upper)
    logged = np.hstack([record.outputs for record in plant.records])
    goes_up = upper - resting >= resting - lower
    room = np.where(goes_up, upper - resting, resting - lower)
    steps = _rounded(np.minimum(STEP_SHARE * np.ptp(logged, axis=1), room / 2))
    steps *= np.where(goes_up, 1, -1) * np.isin(range(layout.outputs), layout.weighted)
    least, most = controller.limits("u_bounds")
    loads = _rounded(LOAD_SHARE * (most - least))
    loads *= np.where(most - resting_inputs >= resting_inputs - least, -1, 1)

    stepped = len(layout.weighted)
    stages = 1 + stepped + layout.inputs
    lengths = [length // 10, *[length] * (stages - 1)]
    has_stepped = np.zeros((layout.outputs, stages))
    has_stepped[layout.weighted] = np.triu(np.ones((stepped, stages)), 1)
    has_load = np.triu(np.ones((layout.inputs, stages)), 1 + stepped)
    reference = resting[:, None] + steps[:, None] * has_stepped
    load = loads[:, None] * has_load
    return Scenario(steps, loads, reference.repeat(lengths, axis=1), load.repeat(lengths, axis=1))


def _rounded(values: Array) -> Array:
    """Return `values` with two digits each, so that a sentence can state them."""
    return np.array([float(f"{value:.2g}") for value in values])
