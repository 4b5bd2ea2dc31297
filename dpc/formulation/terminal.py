"""What rests on a steady state: the input's target and the terminal terms."""

from dataclasses import dataclass

import numpy as np

from dpc.common.arrays import Array
from dpc.errors import DataError
from dpc.formulation.lqr import LQR
from dpc.formulation.options import Options
from dpc.formulation.steady_state import ScaledPlant
from dpc.formulation.target import SteadyTarget
from dpc.formulation.weights import Weight
from dpc.geometry.bounds import as_limits
from dpc.geometry.polyhedron import Polyhedron
from dpc.layout import Layout
from dpc.prediction.predictor import Predictor
from dpc.prediction.state_model import StateModel
from dpc.prediction.velocity_form import VelocityForm

#: A set point has a steady state if the nearest one misses it by less than this share.
STEADY_TOLERANCE = 1e-6
#: The share that is allowed for a model from noisy data, whose error then decides.
NOISY_STEADY_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class TerminalConditions:
    """Maps over the augmented state (x, u(−1), r, d, 1), where x is the model's state."""

    final_state: Predictor  # x(horizon), as if it were an output
    steady_input: Array
    unrest: Array  # the distance from the steady state, with the last input's where that matters
    terminal_cost: Array  # the sum of its squares
    terminal_set: Array  # must not be negative
    missed: Array  # by the nearest steady state; empty if every set point has one
    wanted: Array  # the size of what is missed, for the absolute value of the augmented state
    target: SteadyTarget | None


def terminal_conditions(
    options: Options, layout: Layout, model: StateModel, is_noisy: bool
) -> TerminalConditions | None:
    """Return the terminal terms and steady targets that `options` need; None if they need none.

    `is_noisy` says whether `model` is from a noisy record.
    """
    if not options.needs_steady_state:
        return None
    system = model.system
    if options.offset_free:
        model = StateModel.from_system(VelocityForm.from_layout(layout).system(model.system))
    plant = ScaledPlant(model, options, layout)
    steady = plant.steady
    cost = plant.one[:0]
    admissible: Array = plant.one[:0]
    if "lqr" in (options.terminal_cost, options.terminal_set):
        lqr = LQR(plant)
        cost = lqr.cost if options.terminal_cost == "lqr" else cost
        admissible = lqr.admissible() if options.terminal_set == "lqr" else admissible
    unrest = plant.w - steady.w
    if isinstance(options.terminal_cost, Weight):
        cost = options.terminal_cost.root(len(model.A)) @ plant.x @ plant.w.T @ unrest
    if isinstance(options.terminal_set, Polyhedron):
        polyhedron = as_limits(options.terminal_set, "terminal_set").polyhedron(len(model.A))
        admissible = polyhedron.b[:, None] @ plant.one - polyhedron.A @ plant.x
    unrest = np.vstack([unrest, plant.last - steady.u]) if options.has_rate_terms else unrest

    share = NOISY_STEADY_TOLERANCE if is_noisy else STEADY_TOLERANCE
    wanted = share * np.linalg.norm(steady.wanted, axis=0, keepdims=True)
    lacking = (
        np.linalg.norm(steady.missed, axis=0) > 1e-3 * STEADY_TOLERANCE * wanted[0] / share + 1e-14
    )
    # Where it depends on an estimated disturbance, noise would decide, and the nearest is taken.
    checked = lacking.any() and not (options.offset_free and np.any(plant.conserved @ lacking))
    measures = options.terminal_cost or isinstance(options.terminal_set, str)
    checked = checked and (measures or options.has_steady_input) and not options.has_target
    target = plant.input_size[:, None] * steady.u
    return TerminalConditions(
        model.final_state(options.horizon),
        plant.over_augmented_state(target),
        plant.over_augmented_state(unrest),
        plant.over_augmented_state(cost),
        plant.over_augmented_state(admissible),
        plant.over_augmented_state(steady.missed[: len(steady.missed) * checked]),
        np.abs(plant.over_augmented_state(wanted)),
        SteadyTarget.from_plant(plant, system) if options.has_target else None,
    )


def no_steady_state(remedy: str) -> DataError:
    """Return the error for a set point that the plant cannot hold."""
    return DataError(
        "There is no steady state for the set point under this disturbance, and terminal_cost, "
        f'terminal_set and input_target="steady" measure from one. {remedy}, or give a zero '
        "weight in Q to the outputs that have no set point."
    )
