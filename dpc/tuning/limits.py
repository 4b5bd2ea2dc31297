"""How firm the outputs' bounds are, and from which sample on, so that noise does not shake u.

A bound on the first samples, which the input can barely move, makes the controller kick at every
noisy reading. So those are left out, and the weight can be high enough to hold the bound.
"""

from bisect import bisect_left
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dpc.analysis.closed_loop import run_loop, scenario_of
from dpc.design.design import Design, redesign
from dpc.design.load_design import allowed_noise, noise_root, scaling_of
from dpc.problem.problem import ControlProblem
from dpc.tuning.task import Choices, Task, rounded

#: A bound's weight is one of these times what the errors over the whole horizon weigh.
FIRMNESS = 100.0, 10.0, 3.0, 1.0, 0.3
#: A bound holds well if a set point beyond it pulls the output past it by less than this share.
HOLDS = 0.2
#: At an active bound, noise may move an input so many times as much as `input_noise` allows.
AT_A_BOUND = 1.65
#: The trial's set point lies this share of an output's size beyond the bound, for so many samples.
BEYOND, SAMPLES = 0.2, 1500


class AtABound(NamedTuple):
    """What a set point beyond a bound does, in the worst output."""

    noise: float  # of the inputs, per unit of its limit
    passed: float  # the share of the way to the set point by which the bound is passed
    options: Choices

    @property
    def badness(self) -> tuple[float, float]:
        """Noise counts first, as long as it is over the limit."""
        return max(self.noise, AT_A_BOUND), self.passed


def soft_bounds(problem: ControlProblem, task: Task) -> AtABound:
    """The choice that holds the bounds best, of those that keep the input's noise low."""
    options, given, sizes = problem.options, task.given, task.scaling.outputs
    horizon, heaviest = options.horizon, (np.diag(options.Q.full(len(sizes))) * sizes**2).max()
    earliest, found = min(task.delay, horizon - 1), []

    @cache
    def tried(firmness: float, first: int) -> AtABound:
        weights = rounded(firmness * horizon * heaviest / sizes**2)
        chosen = {"soft_outputs": weights, "y_bounds_at": range(first, horizon)}
        chosen = {name: given.get(name, value) for name, value in chosen.items()}
        return AtABound(*_pressed(problem, chosen), chosen)

    def is_quiet(firmness: float, first: int) -> bool:
        return "y_bounds_at" in given or tried(firmness, first).noise <= AT_A_BOUND

    for firmness in FIRMNESS[:1] if "soft_outputs" in given else FIRMNESS:
        first = earliest
        if not is_quiet(firmness, first):
            first = bisect_left(range(horizon - 1), True, first, key=partial(is_quiet, firmness))
        found.append(tried(firmness, first))
        if found[-1].badness <= (AT_A_BOUND, HOLDS):
            break
    return min(found, key=lambda x: x.badness)


def _pressed(problem: ControlProblem, chosen: Choices) -> tuple[float, float]:
    """The figures of `AtABound`, with each bounded output in turn pressed against a bound."""
    layout, options, noise, passed = problem.layout, problem.options, 0.0, 0.0
    scaling, plant = scaling_of(problem.internal, options), problem.own_plant()
    sensors, allowed = np.linalg.norm(noise_root(scaling), axis=1), allowed_noise(options, scaling)
    level = np.array(layout.levels or np.zeros(layout.outputs))[-layout.outputs :]
    scenario, beyond = scenario_of(layout, plant, level, sensors, SAMPLES), BEYOND * scaling.outputs
    for j in np.flatnonzero(options.y_bounds.polyhedron(layout.outputs).A.any(axis=0)):
        upper = np.where(np.arange(layout.outputs) == j, level - beyond, np.inf)
        pressed = redesign(problem, options.changed(chosen | {"y_bounds": (-np.inf, upper)}))
        u, y = run_loop(pressed.problem, layout, plant, scenario, "hold")[:2]
        noise = max(noise, (u[:, SAMPLES // 3 :].std(axis=1) / allowed).max())
        passed = max(passed, (y[j, SAMPLES // 3 :].mean() - upper[j]) / beyond[j])
    return noise, passed


def with_soft_bounds(designs: list[Design], tasks: list[Task]) -> list[Design]:
    """All with the choice of the one that needs it most; as they are, without `y_bounds`."""
    if not designs[0].problem.options.y_bounds.is_given:
        return designs
    each = [soft_bounds(x.problem, task) for x, task in zip(designs, tasks, strict=True)]
    chosen = max(each, key=lambda x: (x.badness, np.min(x.options["y_bounds_at"]))).options
    changed = (redesign(x.problem, x.problem.options.changed(chosen)) for x in designs)
    return [x._replace(problem=new.problem) for x, new in zip(designs, changed, strict=True)]
