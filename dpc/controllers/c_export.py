"""A controller's QP as plain arrays, for the solver in C."""

import os

import numpy as np

from dpc.common.arrays import Array, as_switch, clean_product
from dpc.controllers.online import StepSolver
from dpc.controllers.operating_point import operation_of
from dpc.controllers.problem import ControlProblem
from dpc.errors import DataError
from dpc.firmware.arithmetic import Arithmetic
from dpc.firmware.deviations import Deviations
from dpc.firmware.program import Program, program_of
from dpc.firmware.solver import checked_limit, write_solver
from dpc.firmware.verification import verify_solver
from dpc.firmware.writing import CExport, checked_type
from dpc.formulation.cost import CostAndBounds
from dpc.formulation.terminal import no_steady_state
from dpc.geometry.bounds import enclosing_box
from dpc.layout import Layout
from dpc.parametric.qp import ParametricQP


def solver_in_c(
    problem: ControlProblem,
    directory: str | os.PathLike[str],
    name: str,
    dtype: str,
    reference: bool,
    forecast: bool,
    max_iterations: int | None,
) -> CExport:
    """See `PredictiveController.to_c`."""
    real = checked_type(name, dtype)
    if real.kind != "f":
        raise ValueError(
            'A solver needs dtype="double" or "float". For integers, export the law: '
            'explicit(…).first_input().to_c(…, dtype="int16", form="lattice", ranges=…).'
        )
    limit = checked_limit(max_iterations)
    layout, form = stated(problem, reference, forecast)
    steady = np.zeros((0, 2, form.lift.shape[1]))
    if len(form.missed):
        if not form.missed[:, :-1].any() and form.lacks_steady_state(form.lift[-1]):
            raise no_steady_state("Export with reference=True")
        allowed = form.wanted.repeat(len(form.missed) // len(form.wanted), axis=0)
        steady = np.unique(np.stack([form.missed, allowed], axis=1), axis=0)
    operation = operation_of(problem, layout)
    deviations = Deviations.around(operation.rest, layout, real)
    form = form.in_parameter(deviations.undoing, deviations.origin)
    program, solver = program_for(form, problem), StepSolver(form, problem.options, layout)
    arithmetic = Arithmetic.of(program, deviations, real)
    verified = verify_solver(arithmetic, operation, lambda point: solver.solve(point).u)
    return write_solver(arithmetic, verified, steady, layout, directory, name, limit)


def stated(
    problem: ControlProblem, reference: bool, forecast: bool
) -> tuple[Layout, CostAndBounds]:
    """The layout of the exported parameter, and the problem over it."""
    if as_switch(forecast, "forecast") and not problem.layout.disturbances:
        raise DataError(
            "forecast=True needs measured disturbances; name them with disturbances=[…]."
        )
    layout = problem.layout.taking(
        reference=as_switch(reference, "reference"),
        disturbance=problem.layout.steps if forecast else bool(problem.layout.disturbances),
    )
    return layout, problem.formulate(problem.search_variables(), layout)


def program_for(form: CostAndBounds, problem: ControlProblem) -> Program:
    """The problem in least-distance form, with the slacks kept apart."""
    own, slacks = form.variables - len(form.slack_weights), len(form.slack_weights)

    def without_slacks(rows: Array) -> Array:
        return np.delete(form.over_parameter(rows), range(own, own + slacks), axis=1)

    cost = without_slacks(np.vstack([form.cost, form.penalty]))
    equalities = without_slacks(np.vstack([form.equalities, -form.equalities]))
    solver = ParametricQP.of_squares(cost, equalities, own).solver
    Z, z0 = solver.free_directions, solver.free_optimum
    over_v = np.block([[Z, z0], [np.zeros((z0.shape[1], Z.shape[1])), np.eye(z0.shape[1])]])
    rows, inputs = (clean_product(without_slacks(x), over_v) for x in (form.bounds, form.inputs))
    softness = -form.bounds[:, own : own + slacks] / np.sqrt(2 * form.slack_weights)
    limits = enclosing_box(problem.options.u_bounds.polyhedron(problem.layout.inputs))
    return program_of(rows, softness, inputs, Z.shape[1], limits)
