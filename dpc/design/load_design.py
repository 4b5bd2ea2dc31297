"""`max_sensitivity`: choosing how the window gives the state and the load.

This file states the loop as a `LoadProblem`, which `load_rejection` solves, and turns the solution
back into an estimator.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, as_channels, ones_where_zero
from dpc.data.findings import Finding
from dpc.design.load_conditions import LoadProblem, Taps
from dpc.design.load_rejection import TOLERANCE, Violations, best_rejection
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.identification import Identification
from dpc.identification.plant_model import PlantModel
from dpc.layout import Layout, Signal
from dpc.prediction.load_estimators import LoadEstimators
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem

#: By default, noise may move an input by this share of its range.
USUAL_NOISE_SHARE = 0.01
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

    def with_estimate(estimate: Array) -> InternalModel:
        return replace(internal, predictor=family.predictor, estimator=family.estimator(estimate))

    def linear_gain(estimate: Array) -> Array:
        return ControlProblem(options, with_estimate(estimate)).linear_gain()

    least_noisy = ControlProblem(options, with_estimate(family.least_noisy))
    rejection = best_rejection(_load_problem(least_noisy, family, scaling))
    # u(0) per unit of the free state is read off an estimate that copies the window to it.
    sizes = np.linalg.norm(family.least_noisy, axis=1)
    probe = np.eye(*family.least_noisy.shape) * sizes[:, None]
    per_state = (linear_gain(probe) - linear_gain(0 * probe))[:, : len(sizes)]
    change = scaling.inputs[:, None] * rejection.Q
    estimate = family.least_variance(per_state / ones_where_zero(sizes), change, scaling.outputs)
    return with_estimate(estimate), rejection.violations


def signal_scaling(
    internal: InternalModel, options: Options, noise_from: Identification | None = None
) -> Scaling:
    """Return the sizes of a controller's signals; the noise may be another identification's."""
    layout = internal.layout
    plant = internal.plant.system
    return Scaling.from_plant(
        plant, layout.commanded, layout.measured, options, internal.identification, noise_from
    )


def _load_problem(problem: ControlProblem, family: LoadEstimators, scaling: Scaling) -> LoadProblem:
    """State the design for loads in scaled signals, starting from the loop of `problem`."""
    layout, options = problem.layout, problem.options
    plant = problem.internal.plant.system
    gain = problem.linear_gain()
    loop = Loop.around(plant, linear_controller(gain, layout), layout, problem.spare_inputs)
    if not loop.stable:
        raise DataError(
            "max_sensitivity shapes the estimate of the state, and this loop is unstable even with "
            'the true state. Lengthen the horizon, or set terminal_cost="lqr".'
        )
    settling = 3 * (layout.past or 0) + 10 / (1 - loop.radius)
    model = problem.internal.noisy_model
    plausible_plants = model.plants(DESIGN_DRAWS) if model else []
    return LoadProblem(
        plant=scaling.plant(plant, layout.commanded),
        controller=_taps(gain[:, layout.observed] / scaling.inputs[:, None], layout, scaling),
        residuals=_taps(family.residuals, layout, scaling),
        plausible_plants=[scaling.plant(other, layout.commanded) for other in plausible_plants],
        margin=(model or PlantModel).design_margin,
        noise=sensor_noise_root(scaling) / scaling.outputs[:, None],
        weights=options.Q.root(layout.outputs) * scaling.outputs,
        peak=options.max_sensitivity or np.inf,
        input_noise=allowed_noise(options, scaling) / scaling.inputs,
        gain_error=options.gain_error,
        samples=int(min(2 ** np.ceil(np.log2(settling)), MOST_LOAD_SAMPLES)),
    )


def allowed_noise(options: Options, scaling: Scaling) -> Array:
    """Return how much noise may move each input: `input_noise`, or a share of the input's range."""
    if options.input_noise is not None:
        return as_channels(np.squeeze(options.input_noise), len(scaling.inputs), "input_noise")
    if not np.all(np.isfinite(scaling.ranges) & (scaling.ranges > 0)):
        raise DataError(
            "input_noise is by default 1 % of each input's range, and u_bounds give none. Set "
            "finite u_bounds, or input_noise."
        )
    return USUAL_NOISE_SHARE * scaling.ranges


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
            f"slowly, may allow no less, and so may a small input_noise. {remedy}",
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
