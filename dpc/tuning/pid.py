"""`tune_pid`: the PID with the least load error, within the limits that `tune` keeps."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from dpc.common.arrays import Array, as_positive, as_switch
from dpc.common.progress import Progress
from dpc.data.records import Data
from dpc.errors import DataError, warn
from dpc.geometry.bounds import BoundsLike
from dpc.identification.identification import Identification
from dpc.loop.pid import SampledPID
from dpc.pid.controller import PID
from dpc.pid.terms import require_one_loop
from dpc.prediction.systems import Model, is_model
from dpc.tuning.pid_judge import PIDJudge
from dpc.tuning.source import identification_to_tune, make_task, model_to_tune
from dpc.tuning.task import STAND_INS, Choices, Task, checked_options

#: The search starts from PIDs whose loop gain is one at each of this many frequencies.
CROSSOVERS = 24
#: The PIs among them have these times Ti, Td and Tf, in units of one over that frequency.
PI_SHAPES = [(0.2, 0.0, 0.0), (1.0, 0.0, 0.0), (4.0, 0.0, 0.0)]
#: These times give a lead in phase, without which a plant such as a mass cannot be held.
LEADING_SHAPE = 8.0, 1.5, 0.1
#: With a derivative, the gain is sought between these multiples of the best one so far.
GAIN_FACTORS = 0.3, 20.0
#: A PLC takes no shorter integral time than this, in samples, though a delay might ask for one.
LEAST_INTEGRAL_SAMPLES = 0.5
#: A derivative time or a filter time below this many samples is left out.
LEAST_SAMPLES = 0.05
#: In that search, an unstable loop has this cost, which is above that of any stable one.
UNSTABLE_COST = 1e4
#: A derivative is kept only if it lowers the load error by this share.
DERIVATIVE_BENEFIT = 0.03
#: A limit counts as kept while it is passed by less than this share.
TOLERANCE = 0.03


def tune_pid(
    data: Data | Identification | Model,
    u_bounds: BoundsLike,
    *,
    max_sensitivity: float = 1.6,
    input_noise: float | None = None,
    input_travel: float | None = None,
    derivative: bool = True,
    sample_time: float | None = None,
) -> PID:
    """Return the PID that rejects a load best, within the limits that `tune` keeps.

    Those are the sensitivity's peak, on the plants that fit the record too, and the noise on the
    input. It is for one input and one output. An `Identification` may have disturbances as well.

    Parameters
    ----------
    data, u_bounds, max_sensitivity, input_noise, input_travel, sample_time
        As in `tune`, with the same defaults.
    derivative : bool
        Whether a derivative and a filter are allowed. They are left out if they gain under 3 %.

    Raises
    ------
    DataError
        If `tune` would refuse the record, or if no PID makes the loop stable.

    Warns
    -----
    DataWarning
        If a limit is out of reach. It also gives the warnings of `identify`.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9, 0, 0], 1)
    >>> pid = dpc.tune_pid(plant, u_bounds=(-5, 5))
    >>> pid.review(plant).sensitivity < 1.61
    True
    """
    as_switch(derivative, "derivative")
    given: Choices = {"offset_free": True, "current_output": True, "u_bounds": u_bounds}
    given["max_sensitivity"] = as_positive(max_sensitivity, "max_sensitivity")
    noise_limits = {"input_noise": input_noise, "input_travel": input_travel}
    given |= {name: limit for name, limit in noise_limits.items() if limit is not None}
    task = _pid_task(data, given, sample_time)

    judge = PIDJudge.from_task(task)
    best = _refined(judge, min(_first_guesses(judge, PI_SHAPES), key=judge.cost))
    if derivative:
        centre = min(best, *_first_guesses(judge, [LEADING_SHAPE]), key=judge.cost)
        with_derivative = _best_with_derivative(judge, centre)
        if judge.cost(with_derivative) < judge.cost(best) - DERIVATIVE_BENEFIT:
            best = with_derivative
    if not np.isfinite(judge.cost(best)):
        raise DataError(
            f"No {'PID' if derivative else 'PI'} that was tried makes this loop stable. Sample "
            "faster, or use tune, whose controller is not limited to three terms."
        )
    if isinstance(task.source, Identification):
        warn(*task.source.model.doubts, *filter(None, [task.finding("nonlinear")]))
    warn(*_missed_limits(judge, best, task))
    return _as_pid(best, task)


def _pid_task(
    data: Data | Identification | Model, given: Choices, sample_time: float | None
) -> Task:
    """Return the plant and the limits as `tune` would take them; raise unless it is one loop."""
    dt = None if sample_time is None else as_positive(sample_time, "sample_time")
    checked_options(data, STAND_INS | given)
    if is_model(data):
        source = model_to_tune(data, given, dt)
        require_one_loop(source.ninputs, source.noutputs)
        if source.D.any():
            raise DataError(
                "The model has a direct term, and a PID's u(k) answers y(k): each would wait for "
                "the other. Give a model whose D is zero."
            )
    else:
        nothing_said = dict.fromkeys(("initial_input", "integrating", "known"))
        with contextlib.closing(Progress("Identifying", "outputs", None, None)) as bar:
            source = identification_to_tune(data, given, dt, nothing_said, False, bar)
    task = make_task(source, given)
    require_one_loop(len(task.commanded), len(task.plant.C))
    return task


def _first_guesses(
    judge: PIDJudge, shapes: list[tuple[float, float, float]]
) -> Iterator[SampledPID]:
    """Yield PIDs of these `shapes` and of either sign, whose loops range from very slow to fast."""
    for angle, times, sign in itertools.product(
        np.geomspace(1e-4, 1.5, CROSSOVERS), shapes, (1, -1)
    ):
        unit_gain = SampledPID(sign, *(time / angle for time in times))
        if size := np.interp(angle, judge.angles, judge.loop_gain(unit_gain)):
            yield replace(unit_gain, gain=sign / size)


def _best_with_derivative(judge: PIDJudge, centre: SampledPID) -> SampledPID:
    """Return the best PID with a filter, from a global search in a wide box around `centre`.

    A local search is not enough: with a resonance or a noisy sensor, the best PID has a heavy
    filter and many times the gain of the best PI.
    """
    time_scale = max(centre.integral_samples, judge.time_scale(centre))
    gains = abs(centre.gain) * np.array(GAIN_FACTORS)
    integrals = centre.integral_samples / 5, 5 * time_scale
    times = LEAST_SAMPLES / 2, 2 * time_scale
    first_times = np.maximum([centre.derivative_samples, centre.filter_samples], 2 * LEAST_SAMPLES)
    search = optimize.differential_evolution(
        lambda at: min(judge.cost(_pid_at(at, centre)), UNSTABLE_COST),
        np.log([gains, integrals, times, times]),
        x0=np.log([abs(centre.gain), centre.integral_samples, *first_times]),
        popsize=8,
        maxiter=60,
        tol=0,
        atol=2e-3,
        polish=False,
        seed=0,
    )
    return _refined(judge, _pid_at(search.x, centre))


def _refined(judge: PIDJudge, start: SampledPID) -> SampledPID:
    """Return the best PID near `start` that has the same terms and the same sign."""
    if not np.isfinite(judge.cost(start)):
        return start
    settings = [abs(start.gain), start.integral_samples]
    if start.derivative_samples or start.filter_samples:
        settings += np.maximum(
            [start.derivative_samples, start.filter_samples], LEAST_SAMPLES
        ).tolist()
    x = np.log(settings)
    # A simplex collapses along the edge of a limit, so it is set up afresh.
    for size in (0.5, 0.1):
        simplex = x + size * np.eye(len(x) + 1, len(x))
        options = {"initial_simplex": simplex, "maxfev": 150, "xatol": 3e-3, "fatol": 1e-3}
        x = optimize.minimize(
            lambda at: judge.cost(_pid_at(at, start)), x, method="Nelder-Mead", options=options
        ).x
    return _pid_at(x, start)


def _pid_at(logarithms: Array, like: SampledPID) -> SampledPID:
    """Return the PI or PID whose settings have these `logarithms`, with the sign of `like`."""
    gain, integral, derivative, filtering = [*np.exp(logarithms).tolist(), 0, 0][:4]
    return SampledPID(
        gain=np.sign(like.gain) * gain,
        integral_samples=max(integral, LEAST_INTEGRAL_SAMPLES),
        derivative_samples=derivative if derivative >= LEAST_SAMPLES else 0,
        filter_samples=filtering if filtering >= LEAST_SAMPLES else 0,
    )


def _missed_limits(judge: PIDJudge, pid: SampledPID, task: Task) -> Iterator[str]:
    """Yield a message for each limit that the user set, and that `pid` passes."""
    ratios = judge.ratios(pid)
    if ratios.peak > 1 + TOLERANCE:
        yield (
            f"max_sensitivity={judge.peak:g} is out of reach of a PID: the least peak found is "
            f"{judge.peak * ratios.peak:.3g}. An unstable plant may allow no less."
        )
    elif ratios.robustness > 1 + 3 * TOLERANCE:
        yield (
            f"The PID keeps max_sensitivity={judge.peak:g} on the model, but not on all plants "
            "near it. Record for longer or with a larger test signal."
        )
    asked = {"input_noise": ratios.noise}
    if not task.may_lower_travel:
        asked["input_travel"] = ratios.travel
    for name, ratio in asked.items():
        if ratio > 1 + TOLERANCE:
            yield (
                f"{name} is out of reach beside max_sensitivity={judge.peak:g}, which came first: "
                f"noise moves the PID's input {ratio:.3g} times as much."
            )


def _as_pid(best: SampledPID, task: Task) -> PID:
    """Return the public PID with the settings of `best`, rounded to four digits."""
    source = task.source
    if isinstance(source, Identification):
        inputs, outputs = source.records[0].input_names, source.records[0].output_names
    else:
        inputs, outputs = source.input_labels, source.output_labels
    dt = float(source.dt or 1)
    times = dt * np.array([best.integral_samples, best.derivative_samples, best.filter_samples])
    gain, integral, derivative, filtering = (float(f"{x:.4g}") for x in (best.gain, *times))
    return PID(
        gain,
        integral,
        derivative,
        filtering,
        dt=dt,
        u_bounds=task.given["u_bounds"],
        input_name=inputs[task.commanded[0]],
        output_name=outputs[0],
    )
