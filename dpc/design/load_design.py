"""`max_sensitivity`: choosing how the window gives the state and the load."""

from dataclasses import replace

import numpy as np

from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, as_channels, nonzero
from dpc.controllers.scaling import scaling_of
from dpc.design.load_rejection import TOLERANCE, Excess, LoadProblem, Taps, best_rejection
from dpc.errors import DataError, warn
from dpc.estimation.load_estimators import LoadEstimators
from dpc.formulation.options import Options
from dpc.identification.design_model import DRAWS
from dpc.identification.uncertainty import plants_that_fit
from dpc.layout import Layout, Signal
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem

#: By default, noise may move an input by this share of its range.
USUAL_NOISE = 0.01
#: Where nothing tells a sensor's noise, it is taken as this share of its output's size.
ASSUMED_NOISE = 3e-3
#: The options that have no effect on the design.
WITHOUT_EFFECT = {"y_bounds", "y_bounds_at", "soft_outputs", "du_bounds", "terminal_set"}
#: A load is followed for at most so many samples.
MOST_LOAD_SAMPLES = 8192


def designed(learnt: InternalModel, options: Options) -> InternalModel:
    """With the estimate that rejects a load best. Warns of limits that it could not keep."""
    sizes = scaling_of(learnt, options)
    estimates = LoadEstimators.of(learnt, noise_root(sizes))
    found = best_rejection(_load_problem(estimates, options, sizes))
    change = sizes.inputs[:, None] * found.Q
    estimate = estimates.least_variance(_gain_on_state(estimates, options), change, sizes.outputs)
    _warn_of(found.excess, options.max_sensitivity)
    return replace(estimates.using(estimate), excess=found.excess._asdict())


def _load_problem(estimates: LoadEstimators, options: Options, sizes: Scaling) -> LoadProblem:
    """For the loop with the least noisy estimate."""
    problem = ControlProblem(options, estimates.using(estimates.least_noisy))
    gain, layout = problem.linear_gain(), problem.layout
    model, diagnosis = problem.learnt.model, problem.learnt.diagnosis
    plant = model.system
    loop = Loop.around(plant, linear_controller(gain, layout), layout, problem.spare_inputs)
    if not loop.stable:
        raise DataError(
            "max_sensitivity shapes the estimate of the state, and this loop is unstable even with "
            'the true state. Lengthen the horizon, or set terminal_cost="lqr".'
        )
    settling = 3 * options.past + 10 / (1 - loop.radius)
    fitting = plants_that_fit(diagnosis, DRAWS) if diagnosis.model else []
    return LoadProblem(
        plant=sizes.plant(plant, layout.commanded),
        controller=_taps(gain[:, layout.observed] / sizes.inputs[:, None], layout, sizes),
        residuals=_taps(estimates.residuals, layout, sizes),
        fitting=[sizes.plant(x, layout.commanded) for x in fitting],
        noise=noise_root(sizes) / sizes.outputs[:, None],
        weights=options.Q.root(layout.outputs) * sizes.outputs,
        peak=options.max_sensitivity,
        input_noise=allowed_noise(options, sizes) / sizes.inputs,
        samples=int(min(2 ** np.ceil(np.log2(settling)), MOST_LOAD_SAMPLES)),
    )


def _gain_on_state(estimates: LoadEstimators, options: Options) -> Array:
    """u(0) per unit of the free state, read off an estimate that copies the window to it."""
    sizes = np.linalg.norm(estimates.least_noisy, axis=1)
    probe = np.eye(*estimates.least_noisy.shape) * sizes[:, None]
    gains = [ControlProblem(options, estimates.using(x)).linear_gain() for x in (probe, 0 * probe)]
    return (gains[0] - gains[1])[:, : len(sizes)] / nonzero(sizes)


def allowed_noise(options: Options, sizes: Scaling) -> Array:
    """`input_noise`, or its default."""
    if options.input_noise is not None:
        return as_channels(np.squeeze(options.input_noise), len(sizes.inputs), "input_noise")
    if not np.all(np.isfinite(sizes.ranges) & (sizes.ranges > 0)):
        raise DataError(
            "input_noise is by default 1 % of each input's range, and u_bounds give none. Set "
            "finite u_bounds, or input_noise."
        )
    return USUAL_NOISE * sizes.ranges


def _warn_of(excess: Excess, peak: float) -> None:
    remedy = "A longer past or another R_rate may get nearer."
    if excess.peak > 3 * TOLERANCE:
        warn(
            f"max_sensitivity={peak:g} is out of reach: the least peak found is "
            f"{peak * (1 + excess.peak):.3g}. An unstable plant, or one that is sampled slowly, "
            f"may allow no less, and so may a small input_noise. {remedy}"
        )
    elif excess.fitting > 10 * TOLERANCE:
        warn(
            f"max_sensitivity={peak:g} holds on the model, but not on all plants that fit the "
            "record. Record for longer or with a larger test signal, and see review()."
        )
    elif excess.changed > 25 * TOLERANCE:
        warn(
            f"max_sensitivity={peak:g} holds, but the loop may not bear a plant that is a fifth "
            f"faster or a quarter slower. {remedy}"
        )
    if excess.noise > 5 * TOLERANCE:
        warn(
            f"input_noise is out of reach: the sensors' noise moves an input "
            f"{1 + excess.noise:.3g} times as much. {remedy}"
        )


def noise_root(sizes: Scaling) -> Array:
    """The sensors' noise that a design allows for, per unit of white noise."""
    silent = np.diag(sizes.noise) <= (1e-6 * sizes.outputs) ** 2
    noise = sizes.noise + np.diag(silent * (ASSUMED_NOISE * sizes.outputs) ** 2)
    return np.linalg.cholesky(noise + 1e-9 * np.diag(np.diag(noise)))


def _taps(rows: Array, layout: Layout, sizes: Scaling) -> Taps:
    """`rows` over what the layout observes, by the age of each scaled sample."""
    scales = {Signal.INPUT: sizes.inputs, Signal.MEASURED: sizes.outputs}
    taps = {x: np.zeros(((layout.past or 0) + 1, len(rows), len(scales[x]))) for x in scales}
    for column, place in zip(rows.T, layout.observed, strict=True):
        signal, channel, sample, _ = layout.entries[place]
        if signal in taps:
            taps[signal][-sample, :, channel] = column * scales[signal][channel]
    return Taps(*taps.values())
