"""A controller's QP as plain arrays, for the solver in C."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dpc.common.arrays import Array, as_switch, clean_product
from dpc.errors import DataError, OptionError
from dpc.firmware.arithmetic import Arithmetic
from dpc.firmware.deviations import Deviations
from dpc.firmware.given_bounds import GivenBounds
from dpc.firmware.program import Program, program_of
from dpc.firmware.solver import checked_limit, solver_evaluator
from dpc.firmware.target import LARGEST_COUNT, Target
from dpc.firmware.verification import verify_solver
from dpc.firmware.writing import Evaluator
from dpc.formulation.form import CostAndBounds
from dpc.formulation.prices import price_measure
from dpc.formulation.run_time_bounds import UNBOUNDED, built_box, require_prices
from dpc.formulation.terminal import no_steady_state
from dpc.layout import BOUNDS, Layout, Signal
from dpc.loop.stepping import checked_bridge
from dpc.parametric.qp import ParametricQP
from dpc.problem.online import StepSolver
from dpc.problem.operating_point import operation_of
from dpc.problem.problem import ControlProblem


def solvers_in_c(
    problems: Sequence[ControlProblem], layout: Layout, target: Target, max_iterations: int | None
) -> list[Evaluator]:
    """Return a verified C solver for each of the `problems`, for the parameter of `layout`.

    All have the same kinds of tables. `Controller.to_c` describes the options.
    """
    if target.real.kind != "f":
        raise OptionError(
            'A solver needs dtype="double" or "float". For integers, export the law: '
            'explicit(…).first_input().to_c(…, dtype="int16", form="lattice", ranges=…).'
        )
    if layout.price_samples:
        require_prices(problems[0].options)
    limit = checked_limit(max_iterations)
    given = _given_bounds(problems[0], layout)
    signals = replace(layout, adjustable=())
    count = len(given.built)
    operations = [
        operation_of(problem, replace(signals, levels=problem.layout.levels))
        for problem in problems
    ]
    deviations = Deviations.around(operations[len(problems) // 2].rest, signals, target.real)
    undoing = linalg.block_diag(deviations.undoing, np.eye(count))
    forms = [problem.formulate(problem.search_variables(), layout) for problem in problems]
    steady = [np.delete(_steady_rows(form), np.s_[-1 - count : -1], axis=2) for form in forms]
    forms = [form.in_parameter(undoing, np.pad(deviations.origin, (0, count))) for form in forms]
    programs = [
        program_for(form, problem, given) for form, problem in zip(forms, problems, strict=True)
    ]
    projects = all(program.factored(deviations.levels)[0] is not None for program in programs)

    def tried(i: int) -> Evaluator:
        """Return the solver of problem number `i`, once tried in the target's arithmetic."""
        solver = StepSolver(forms[i], problems[i].options, layout, rescales_prices=False)
        held = Arithmetic.from_program(programs[i], deviations, target.real, projects)
        verified = verify_solver(
            held, operations[i], lambda point: solver.solve(point.clip(-UNBOUNDED, UNBOUNDED)).u
        )
        return solver_evaluator(held, verified, steady[i], layout, limit)

    return [tried(i) for i in range(len(problems))]


def coasting(
    target: Target, coast: int, problems: Sequence[ControlProblem], layout: Layout
) -> Target:
    """Return `target` with the argument `coast` of `to_c`, and the predictor that it needs."""
    coast = min(checked_bridge(coast, layout.past, "coast"), LARGEST_COUNT)
    if not coast:
        return target
    if len(problems) > 1:
        raise DataError("A schedule in C keeps no model to coast by. Use bridge.")
    if not layout.samples(Signal.REFERENCE):
        raise DataError("coast gives up a lost output's set point; export with reference=True.")
    return replace(target, coast=coast, one_step=problems[0].one_step)


def with_price_measure(target: Target, problem: ControlProblem, layout: Layout) -> Target:
    """Return `target` with what it needs to rescale the prices in `layout`, as `problem` does."""
    return replace(target, price_measure=price_measure(problem.options, layout))


def exported_layout(
    layout: Layout,
    reference: bool,
    forecast: bool,
    adjustable: str | Iterable[str] = (),
    preview: bool = False,
) -> Layout:
    """Return the layout of the parameter that these arguments of `to_c` ask for."""
    alone = isinstance(adjustable, str) or not np.iterable(adjustable)
    names = [adjustable] if alone else list(adjustable)
    if any(name not in (*BOUNDS, Signal.PRICES) for name in names):
        raise OptionError(f"adjustable may name {', '.join(BOUNDS)}, prices; not {adjustable!r}.")
    if as_switch(forecast, "forecast") and not layout.disturbances:
        raise DataError(
            "forecast=True needs measured disturbances; name them with disturbances=[…]."
        )
    ahead = layout.steps if as_switch(preview, "preview") else 1
    previewed = Signal.Y_BOUNDS, Signal.PRICES
    if preview and not reference and not any(name in previewed for name in names):
        raise DataError(
            "preview=True gives the set point, and adjustable y_bounds or prices, for each sample; "
            'there are none. Add reference=True or adjustable=["y_bounds"].'
        )
    return layout.taking(
        reference=ahead * as_switch(reference, "reference"),
        disturbance=layout.steps if forecast else bool(layout.disturbances),
        **{str(name): ahead if name in previewed else 1 for name in names},
    )


def _given_bounds(problem: ControlProblem, layout: Layout) -> GivenBounds:
    """Return the bounds that a call gives in `layout`; raise if `problem` was built without."""
    boxes = {
        signal: built_box(problem.options, layout, signal)
        for signal in filter(layout.places, BOUNDS)
    }
    for signal, box in boxes.items():
        if np.isinf(box).all():
            raise DataError(
                f"{signal} cannot be adjustable, since the controller was built without it. Build "
                "it with finite bounds, such as the widest that will occur."
            )
    return GivenBounds.from_layout(layout, boxes)


def _steady_rows(form: CostAndBounds) -> Array:
    """Return pairs of rows that tell if a set point has a steady state: a miss and its limit."""
    if not len(form.missed):
        return np.zeros((0, 2, form.lift.shape[1]))
    if not form.missed[:, :-1].any() and form.lacks_steady_state(form.lift[-1]):
        raise no_steady_state("Export with reference=True")
    allowed = form.wanted.repeat(len(form.missed) // len(form.wanted), axis=0)
    return np.unique(np.stack([form.missed, allowed], axis=1), axis=0)


def program_for(form: CostAndBounds, problem: ControlProblem, given: GivenBounds) -> Program:
    """Return the problem in least-distance form, with the slacks kept apart."""
    plan_variables = form.variables - len(form.slack_weights)
    slacks = len(form.slack_weights)

    def without_slacks(rows: Array) -> Array:
        """Return `rows` over the parameter, without the columns of the slacks."""
        return np.delete(
            form.over_parameter(rows), range(plan_variables, plan_variables + slacks), axis=1
        )

    cost = without_slacks(form.objective)
    equalities = without_slacks(np.vstack([form.equalities, -form.equalities]))
    solver = ParametricQP.of_squares(cost, equalities, plan_variables).solver
    Z = solver.free_directions
    z0 = solver.free_optimum
    over_v = np.block([[Z, z0], [np.zeros((z0.shape[1], Z.shape[1])), np.eye(z0.shape[1])]])
    rows, inputs = (
        clean_product(without_slacks(maps), over_v) for maps in (form.bounds, form.inputs)
    )
    softness = -form.bounds[:, plan_variables : plan_variables + slacks] / np.sqrt(
        2 * form.slack_weights
    )
    limits = problem.options.u_bounds.box(problem.layout.inputs)
    return program_of(rows, softness, inputs, Z.shape[1], limits, given)
