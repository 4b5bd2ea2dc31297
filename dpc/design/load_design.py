"""`max_sensitivity`: choosing how the first move answers a load that shows in the window.

This file states each loop that can run as a `LoadProblem`. `load_rejection` solves them together,
and the solution becomes the estimator's `added_move`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpc.analysis.loop import Loop, compact_controller
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, as_channels
from dpc.data.findings import Finding
from dpc.design.held_inputs import Held, held_by_prices, held_in_manual
from dpc.design.load_conditions import LoadProblem, Taps
from dpc.design.load_rejection import TOLERANCE, Violations, best_rejection
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.identification import Identification
from dpc.identification.plant_model import PlantModel
from dpc.layout import Layout, Signal
from dpc.prediction.linear_system import LinearSystem
from dpc.prediction.load_estimators import LoadEstimators
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem

#: By default, noise may move an input by this share of its range.
USUAL_NOISE_SHARE = 0.01
#: With `input_travel`, noise may by default move an input by this many times that travel.
NOISE_PER_TRAVEL = 2.5
#: Where nothing tells a sensor's noise, it is taken as this share of its output's size.
ASSUMED_NOISE_SHARE = 3e-3
#: A design's time grows with the square of its free weights, so long windows get about this many.
MOST_WEIGHTS = 64
#: Each pair of signals keeps at least this many of them.
LEAST_WEIGHTS_PER_PAIR = 6
#: A load is followed for at most this many samples.
MOST_LOAD_SAMPLES = 8192


def design_load_estimator(
    internal: InternalModel, options: Options
) -> tuple[InternalModel, Violations]:
    """Give `internal` the estimator that rejects loads best; also return its violations."""
    layout = internal.layout
    scaling = signal_scaling(internal, options)
    family = LoadEstimators.from_model(layout, internal.plant.system, sensor_noise_root(scaling))
    if options.gain_error or internal.has_lags:
        pairs = layout.inputs * layout.outputs
        family = family.smoothed(max(MOST_WEIGHTS // pairs, LEAST_WEIGHTS_PER_PAIR))

    def with_added_move(added_move: Array) -> InternalModel:
        return replace(internal, predictor=family.predictor, estimator=family.estimator(added_move))

    # The effect of an added move is read off a problem that adds the window's first entries.
    probe = np.eye(layout.inputs, family.residuals.shape[1])
    plain = ControlProblem(options, with_added_move(0 * probe))
    probed = ControlProblem(options, with_added_move(probe))
    all_free = _load_problem(plain, probed, (), family, scaling)
    if all_free is None:
        raise DataError(
            "max_sensitivity shapes the answer to loads, and this loop is unstable even with the "
            'true state. Lengthen the horizon, or set terminal_cost="lqr".'
        )

    def stable_loops(sets: list[Held]) -> list[LoadProblem]:
        problems = (_load_problem(plain, probed, held, family, scaling) for held in sets)
        return [problem for problem in problems if problem is not None]

    running = [all_free, *stable_loops(held_by_prices(options, plain.layout))]
    rejection = best_rejection(running, stable_loops(held_in_manual(options, plain.layout)))
    added_move = scaling.inputs[:, None] * rejection.Q @ family.residuals
    return with_added_move(added_move), rejection.violations


def signal_scaling(
    internal: InternalModel, options: Options, noise_from: Identification | None = None
) -> Scaling:
    """Return the sizes of a controller's signals; the noise may be another identification's."""
    layout = internal.layout
    plant = internal.plant.system
    return Scaling.from_plant(
        plant, layout.commanded, layout.measured, options, internal.identification, noise_from
    )


def _load_problem(
    plain: ControlProblem,
    probed: ControlProblem,
    held: Held,
    family: LoadEstimators,
    scaling: Scaling,
) -> LoadProblem | None:
    """State the design for the loop of the inputs that are not `held`; None if it is unstable.

    It is in scaled signals, and starts from the loop of `plain`. `probed` is the same problem, but
    adds the first entries of the window to its first move.
    """
    layout, options = plain.layout, plain.options
    plant = plain.internal.plant.system
    gain = plain.linear_gain(held)
    spare = max(plain.spare_inputs - len(held), 0)
    loop = Loop.around(plant, compact_controller(gain, layout), layout, spare)
    if not loop.stable:
        return None
    free = [j for j in range(layout.inputs) if j not in held]
    sizes = scaling.inputs
    share = np.eye(layout.inputs)
    if held:
        share = (probed.linear_gain(held) - gain)[:, : layout.inputs] * sizes / sizes[:, None]
    settling = 3 * (layout.past or 0) + 10 / (1 - loop.radius)
    model = plain.internal.noisy_model
    plausible_plants = model.plants(DESIGN_DRAWS) if model else []
    taps = _taps((gain[:, layout.observed] / sizes[:, None])[free], layout, scaling)

    def scaled(system: LinearSystem) -> LinearSystem:
        return scaling.plant(system, layout.commanded).from_inputs(free)

    return LoadProblem(
        plant=scaled(plant),
        controller=taps._replace(u=taps.u[..., free]),
        residuals=_taps(family.residuals, layout, scaling),
        plausible_plants=[scaled(other) for other in plausible_plants],
        margin=(model or PlantModel).design_margin,
        noise=sensor_noise_root(scaling) / scaling.outputs[:, None],
        weights=options.Q.root(layout.outputs) * scaling.outputs,
        peak=options.max_sensitivity or np.inf,
        input_noise=(allowed_noise(options, scaling) / sizes)[free],
        gain_error=0.0 if held else options.gain_error,
        samples=int(min(2 ** np.ceil(np.log2(settling)), MOST_LOAD_SAMPLES)),
        input_travel=(allowed_travel(options, layout.inputs) / sizes)[free],
        share_of_q=share[free],
    )


def allowed_noise(options: Options, scaling: Scaling) -> Array:
    """Return how much noise may move each input: `input_noise`, or a share of the input's range.

    That default is raised where it would keep `input_travel` from being used.
    """
    m = len(scaling.inputs)
    if options.input_noise is not None:
        return as_channels(np.squeeze(options.input_noise), m, "input_noise")
    has_range = np.isfinite(scaling.ranges) & (scaling.ranges > 0)
    usual = np.where(has_range, USUAL_NOISE_SHARE * scaling.ranges, 0.0)
    if options.input_travel is not None:
        return np.maximum(usual, NOISE_PER_TRAVEL * allowed_travel(options, m))
    if not has_range.all():
        raise DataError(
            "input_noise is by default 1 % of each input's range, and u_bounds give none. Set "
            "finite u_bounds, or input_noise."
        )
    return usual


def allowed_travel(options: Options, m: int) -> Array:
    """Return how far noise may move each of `m` inputs in a sample; infinite without a limit."""
    if options.input_travel is None:
        return np.full(m, np.inf)
    return as_channels(np.squeeze(options.input_travel), m, "input_travel")


def violation_findings(violations: Violations, peak: float) -> Iterator[Finding]:
    """Yield a finding for each of a design's `violations` that is large enough to matter.

    `peak` is the limit on the sensitivity that was asked for.
    """
    remedy = "A longer past or another R_rate may get nearer."
    if violations.peak > 3 * TOLERANCE:
        yield Finding(
            "peak",
            None,
            f"max_sensitivity={peak:g} is out of reach: the least peak found is "
            f"{peak * (1 + violations.peak):.3g}. An unstable plant, or one that is sampled "
            f"slowly, may allow no less, and so may a small input_noise or input_travel. "
            f"{remedy}",
        )
    elif violations.peak_on_draws > 10 * TOLERANCE:
        yield Finding(
            "fitting",
            None,
            f"max_sensitivity={peak:g} holds on the model, but not on all plants that fit the "
            "record. Record for longer or with a larger test signal, and see review().",
        )
    elif violations.peak_on_changed_plants > 25 * TOLERANCE:
        yield Finding(
            "changed",
            None,
            f"max_sensitivity={peak:g} holds, but the loop may not bear a plant that is a fifth "
            f"faster or a quarter slower. {remedy}",
        )
    if violations.noise > 5 * TOLERANCE:
        yield Finding(
            "input_noise",
            None,
            f"input_noise is out of reach: the sensors' noise moves an input "
            f"{1 + violations.noise:.3g} times as much. {remedy}",
        )
    if violations.travel > 5 * TOLERANCE:
        yield Finding(
            "input_travel",
            None,
            f"input_travel is out of reach beside max_sensitivity={peak:g}, which came first: an "
            f"input travels up to {1 + violations.travel:.3g} times as far. {remedy}",
        )


def sensor_noise_root(scaling: Scaling) -> Array:
    """Return a square root of the sensors' covariance; a noise-free sensor is given a little."""
    is_silent = np.diag(scaling.noise) <= (1e-6 * scaling.outputs) ** 2
    noise = scaling.noise + np.diag(is_silent * (ASSUMED_NOISE_SHARE * scaling.outputs) ** 2)
    return np.linalg.cholesky(noise + 1e-9 * np.diag(np.diag(noise)))


def _taps(rows: Array, layout: Layout, scaling: Scaling) -> Taps:
    """Sort `rows`, which weight the window and y(k), into filter taps on the scaled signals."""
    scales = {Signal.INPUT: scaling.inputs, Signal.MEASURED: scaling.outputs}
    ages = (layout.past or 0) + 1
    taps = {signal: np.zeros((ages, len(rows), len(scale))) for signal, scale in scales.items()}
    for column, place in zip(rows.T, layout.observed, strict=True):
        signal, channel, sample, _ = layout.entries[place]
        if signal in taps:
            taps[signal][-sample, :, channel] = column * scales[signal][channel]
    return Taps(u=taps[Signal.INPUT], y=taps[Signal.MEASURED])
