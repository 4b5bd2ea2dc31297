"""`max_sensitivity`: choosing how the window gives the state and the load."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpc.analysis.loop import Loop, linear_controller
from dpc.analysis.scaling import Scaling
from dpc.common.arrays import Array, as_channels, ones_where_zero
from dpc.data.findings import Finding
from dpc.design.load_rejection import TOLERANCE, Excess, Guard, LoadProblem, Taps, best_rejection
from dpc.errors import DataError
from dpc.formulation.options import Options
from dpc.identification.arx_draws import DESIGN_DRAWS
from dpc.identification.identification import Identification
from dpc.layout import Layout, Signal
from dpc.prediction.load_estimators import LoadEstimators
from dpc.problem.internal_model import InternalModel
from dpc.problem.problem import ControlProblem

#: By default, noise may move an input by this share of its range.
USUAL_NOISE = 0.01
#: Where nothing tells a sensor's noise, it is taken as this share of its output's size.
ASSUMED_NOISE = 3e-3
#: By the structure. Lags leave out what a record is too weak to show, so their errors count more.
GUARDS = {"arx": Guard(16, 1.0, 1.08), "process": Guard(DESIGN_DRAWS, 1.7, 1.27)}
#: The time of a design grows with the square of its weights. With the process structure or with
#: gain errors it has about so many at most, but at least so many for each pair of signals.
MOST_WEIGHTS, LEAST_KNOTS = 64, 6
#: A load is followed for at most so many samples.
MOST_LOAD_SAMPLES = 8192


def designed_for_loads(internal: InternalModel, options: Options) -> tuple[InternalModel, Excess]:
    """With the estimator that rejects a load best; and by how much it passes the limits."""
    scaling = scaling_of(internal, options)
    family = LoadEstimators.from_model(internal.layout, internal.plant.system, noise_root(scaling))
    if options.gain_error or (internal.identification and internal.identification.process):
        pairs = internal.layout.inputs * internal.layout.outputs
        family = family.smoothed(max(MOST_WEIGHTS // pairs, LEAST_KNOTS))

    def using(estimate: Array) -> InternalModel:
        return replace(internal, predictor=family.predictor, estimator=family.estimator(estimate))

    calm = ControlProblem(options, using(family.least_noisy))
    found = best_rejection(_load_problem(calm, family, scaling))
    # u(0) per unit of the free state is read off an estimate that copies the window to it.
    sizes = np.linalg.norm(family.least_noisy, axis=1)
    probe = np.eye(*family.least_noisy.shape) * sizes[:, None]
    gains = [ControlProblem(options, using(x)).linear_gain() for x in (probe, 0 * probe)]
    on_state = (gains[0] - gains[1])[:, : len(sizes)]
    change = scaling.inputs[:, None] * found.Q
    best = family.least_variance(on_state / ones_where_zero(sizes), change, scaling.outputs)
    return using(best), found.excess


def scaling_of(
    internal: InternalModel, options: Options, noisy: Identification | None = None
) -> Scaling:
    """For a controller's own record or model; the noise may be that of another record."""
    own, layout = internal.identification, internal.layout
    return Scaling.from_plant(
        internal.plant.system, layout.commanded, layout.measured, options, own, noisy
    )


def _load_problem(problem: ControlProblem, family: LoadEstimators, scaling: Scaling) -> LoadProblem:
    """For the loop with the least noisy estimate."""
    layout, options, found = problem.layout, problem.options, problem.internal.identification
    plant, gain = problem.internal.plant.system, problem.linear_gain()
    loop = Loop.around(plant, linear_controller(gain, layout), layout, problem.spare_inputs)
    if not loop.stable:
        raise DataError(
            "max_sensitivity shapes the estimate of the state, and this loop is unstable even with "
            'the true state. Lengthen the horizon, or set terminal_cost="lqr".'
        )
    settling = 3 * (layout.past or 0) + 10 / (1 - loop.radius)
    fitting = found.models.plants(DESIGN_DRAWS) if found and found.is_noisy else []
    return LoadProblem(
        plant=scaling.plant(plant, layout.commanded),
        controller=_taps(gain[:, layout.observed] / scaling.inputs[:, None], layout, scaling),
        residuals=_taps(family.residuals, layout, scaling),
        fitting=[scaling.plant(x, layout.commanded) for x in fitting],
        guard=GUARDS[found.structure if found else "arx"],
        noise=noise_root(scaling) / scaling.outputs[:, None],
        weights=options.Q.root(layout.outputs) * scaling.outputs,
        peak=options.max_sensitivity or np.inf,
        input_noise=allowed_noise(options, scaling) / scaling.inputs,
        gain_error=options.gain_error,
        samples=int(min(2 ** np.ceil(np.log2(settling)), MOST_LOAD_SAMPLES)),
    )


def allowed_noise(options: Options, scaling: Scaling) -> Array:
    """`input_noise`, or its default."""
    if options.input_noise is not None:
        return as_channels(np.squeeze(options.input_noise), len(scaling.inputs), "input_noise")
    if not np.all(np.isfinite(scaling.ranges) & (scaling.ranges > 0)):
        raise DataError(
            "input_noise is by default 1 % of each input's range, and u_bounds give none. Set "
            "finite u_bounds, or input_noise."
        )
    return USUAL_NOISE * scaling.ranges


def limits_missed(excess: Excess, peak: float) -> Iterator[Finding]:
    """A finding for each limit of a design that is passed by enough to matter."""
    remedy = "A longer past or another R_rate may get nearer."
    if excess.peak > 3 * TOLERANCE:
        yield Finding(
            "peak",
            None,
            f"max_sensitivity={peak:g} is out of reach: the least peak found is "
            f"{peak * (1 + excess.peak):.3g}. An unstable plant, or one that is sampled slowly, "
            f"may allow no less, and so may a small input_noise. {remedy}",
        )
    elif excess.fitting > 10 * TOLERANCE:
        yield Finding(
            "fitting",
            None,
            f"max_sensitivity={peak:g} holds on the model, but not on all plants that fit the "
            "record. Record for longer or with a larger test signal, and see review().",
        )
    elif excess.changed > 25 * TOLERANCE:
        yield Finding(
            "changed",
            None,
            f"max_sensitivity={peak:g} holds, but the loop may not bear a plant that is a fifth "
            f"faster or a quarter slower. {remedy}",
        )
    if excess.noise > 5 * TOLERANCE:
        yield Finding(
            "input_noise",
            None,
            f"input_noise is out of reach: the sensors' noise moves an input "
            f"{1 + excess.noise:.3g} times as much. {remedy}",
        )


def noise_root(scaling: Scaling) -> Array:
    """The sensors' noise that a design allows for, per unit of white noise."""
    silent = np.diag(scaling.noise) <= (1e-6 * scaling.outputs) ** 2
    noise = scaling.noise + np.diag(silent * (ASSUMED_NOISE * scaling.outputs) ** 2)
    return np.linalg.cholesky(noise + 1e-9 * np.diag(np.diag(noise)))


def _taps(rows: Array, layout: Layout, scaling: Scaling) -> Taps:
    """`rows` over what the layout observes, by the age of each scaled sample."""
    scales = {Signal.INPUT: scaling.inputs, Signal.MEASURED: scaling.outputs}
    taps = {x: np.zeros(((layout.past or 0) + 1, len(rows), len(scales[x]))) for x in scales}
    for column, place in zip(rows.T, layout.observed, strict=True):
        signal, channel, sample, _ = layout.entries[place]
        if signal in taps:
            taps[signal][-sample, :, channel] = column * scales[signal][channel]
    return Taps(*taps.values())
