"""Whether anything from outside moved a loop that was under feedback.

A loop that only sat at one set point shows its controller, and a fit finds minus the inverse of
that. So where an input follows the outputs, the record must prove that it holds more.

Every signal is predicted from the last few samples of all. What is then new in an input, beyond its
answer to what is new in the outputs, came from outside: a new set point, a manual move, a test
signal, or a relay's switch. A historian's interpolation and rounding leave such a remainder too,
but that explains little of the outputs, and does not act on them as an input does.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, special, stats

from dpc.common.arrays import Array, Flags, ones_where_zero
from dpc.data.chance import PROVEN_P_VALUE
from dpc.data.findings import Finding
from dpc.data.resolution import rounding_variance, sensor_resolution
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.excerpt import ExcerptFit
from dpc.identification.movement import SMOOTH_SHARE

#: A record with a finding of one of these kinds gives no model.
UNTESTED_KINDS = "no_test_signal", "start_up"
#: The signals are predicted from at most this many earlier samples.
LONGEST_WINDOW = 10
#: The record must have this many samples for each coefficient of that prediction.
SAMPLES_PER_COEFFICIENT = 8
#: Moves from outside are plain if they cause this share of an output's variance. In loops that sat
#: still, the share was at most 0.15.
PLAIN_SHARE = 0.25
#: This share is enough for an input that is held and then switched, as in a test. A long dead time
#: hides most of its effect from so short a window.
SWITCHED_SHARE = 0.1
#: An input is mostly free of the outputs if this share of its unforeseen moves is from outside.
FREE_MOVE_SHARE = 0.65
#: Above this share it follows them so little that a record is only warned of, and not refused.
HARDLY_FOLLOWING_SHARE = 0.85
#: A remainder is put down to rounding if it is within this many times what rounding gives.
ROUNDING_RATIO = 1.5
#: A loop cycles if an output's correlation with itself, half a period later, is below minus this.
#: A sticking valve then passes for a test signal.
CYCLING_CORRELATION = 0.7
#: The effect of a weaker test signal is sought within this many samples.
FOLLOWED_SAMPLES = 20
#: That effect is proven at this many standard errors.
EFFECT_STANDARD_ERRORS = 4.0
#: An output changes its level if it starts this many deviations from where it stays later.
START_UP_DEVIATIONS = 5.0
#: The step that began such a move is in the record if an input moves by this share of its range,
STEP_SHARE = 0.25
#: after it has kept within this share of that move
RESTING_SHARE = 0.12
#: for at least this many samples.
LEAST_REST = 4


def untested_inputs(
    records: list[Trajectory], fit: ExcerptFit, feedthrough: bool | None
) -> list[Finding]:
    """Return a finding for each input that followed the outputs while too little else moved it.

    `fit` is that of an excerpt of the `records`. `feedthrough` is what the user said of a direct
    term.
    """
    excerpt = fit.matrix.records
    model = _JointModel(excerpt, has_direct_term=False)
    inputs = range(len(records[0].inputs))
    controlled = set(filter(model.follows_outputs, inputs))
    if feedthrough or fit.correlation.outputs.any():  # u(k) goes with y(k): which acts on which?
        direct = _JointModel(excerpt, has_direct_term=True)
        later = set(filter(direct.follows_outputs, inputs))
        by_noise = {j for j in inputs if _passes_noise_on(model, direct, fit, j)}
        is_inverse = fit.correlation.may_be_inverse and not fit.correlation.is_direct
        is_rule = later or is_inverse or any(map(model.leaves_only_rounding, controlled))
        if feedthrough or not (by_noise or (is_rule and not fit.correlation.is_clear)):
            model, controlled = direct, later
        else:
            controlled |= by_noise
    findings = (_judge(model, j, records) for j in sorted(controlled))
    return [finding for finding in findings if finding]


def _judge(model: "_JointModel", input_: int, records: list[Trajectory]) -> Finding | None:
    """Return the finding for a controlled input of `records`; None if it was moved from outside."""
    name = records[0].input_names[input_]
    held_output = int(np.abs(model.answer_to_outputs(input_)).argmax())
    if any(_set_point_moves(record, held_output) for record in records):
        return None
    share = model.outside_share([input_])
    if share > PLAIN_SHARE:
        return None
    for record in records:
        if len(record) >= FOLLOWED_SAMPLES and _changes_level(record)[held_output]:
            return None if _rests_at_first(record, input_, held_output) else _start_up(name)
    move_share = model.outside_move_share(input_)
    is_switched = not _flickers(records, input_) and move_share > HARDLY_FOLLOWING_SHARE
    if is_switched and share > SWITCHED_SHARE:
        return None
    if model.leaves_only_rounding(input_):
        move_share = 0.0
    from_all_inputs = model.outside_share(list(range(len(records[0].inputs))))
    if move_share > FREE_MOVE_SHARE and from_all_inputs > PLAIN_SHARE:
        return None
    if not model.is_counteracted(input_):
        is_doubtful = move_share > HARDLY_FOLLOWING_SHARE
        return _weak_test(name, records) if is_doubtful else no_test_signal(name, records)
    return _weak_test(name, records) if model.cycles(held_output) else None


def _passes_noise_on(
    model: "_JointModel", direct: "_JointModel", fit: ExcerptFit, input_: int
) -> bool:
    """Say whether an input only flickers with the sensors' noise, as a quiet controller's does.

    That looks like a white test of a direct term; `direct` is the `model` for that reading. An
    input of two levels is within its rounding of anything, and so must also explain little.
    """
    records = fit.matrix.records
    is_rounded_inverse = fit.correlation.may_be_inverse and model.leaves_only_rounding(input_)
    if not (is_rounded_inverse and _flickers(records, input_)):
        return False
    levels = np.unique(np.concatenate([record.inputs[input_] for record in records]))
    return len(levels) > 2 or direct.outside_share([input_]) < PLAIN_SHARE


def _flickers(records: list[Trajectory], input_: int) -> bool:
    """Say whether an input, once it has changed, mostly changes again within two samples."""
    u = np.concatenate([record.inputs[input_] for record in records])
    holds = np.diff(np.flatnonzero(np.diff(u)))
    return bool(len(holds) and np.median(holds) <= 2)


def no_test_signal(name: str, records: list[Trajectory]) -> Finding:
    """Return the finding for the input `name` of a loop that only sat at its set point."""
    message = (
        f"{name} follows from the outputs, in all samples: this is a loop with no test signal, and "
        f"it shows the controller and not the plant. {_remedy(records)}"
    )
    return Finding("no_test_signal", name, message)


def _weak_test(name: str, records: list[Trajectory]) -> Finding:
    """Return the finding for the input `name` of a loop that was moved only a little."""
    message = (
        f"{name} mostly follows from the outputs, and little from outside moved the loop, so the "
        f"model may show the old controller and not the plant. {_remedy(records)}"
    )
    return Finding("weak_test", name, message)


def _start_up(name: str) -> Finding:
    """Return the finding for the input `name` of a loop that was only started up."""
    message = (
        f"The record begins after a controller has started to move {name}, and nothing else moves "
        "the loop, so the size of that step is not known. If the plant rested before, give the "
        "input that it rested at as initial_input. Else record a change of the set point, from "
        "before it."
    )
    return Finding("start_up", name, message)


def _remedy(records: list[Trajectory]) -> str:
    """Return what to record instead; it asks for the set points if the `records` have none."""
    advice = (
        "Record again while you change the set point by well over the output's usual swings, or "
        "with dpc.excitation added to the controller's output."
    )
    if records[0].set_points is None:
        advice += " If the set point did move in this log, give its column as set_points."
    return advice


def _set_point_moves(record: Trajectory, output: int) -> bool:
    """Say whether the set point of one `output` moves by more than that output strays from it."""
    if record.set_points is None or not len(record):
        return False
    set_point = record.set_points[output]
    return bool(np.ptp(set_point) > 2 * np.std(record.outputs[output] - set_point))


def _changes_level(record: Trajectory) -> Flags:
    """Say of each output of `record` whether it starts far from where it stays later."""
    later = record.outputs[:, len(record) // 2 :]
    levels = np.median(later, axis=1)
    deviations = stats.median_abs_deviation(later, axis=1, scale="normal")
    deviations = np.maximum(deviations, [sensor_resolution(y) for y in record.outputs])
    return np.abs(record.outputs[:, 0] - levels) > START_UP_DEVIATIONS * deviations


def _rests_at_first(record: Trajectory, input_: int, output: int) -> bool:
    """Say whether an input rests before the move that takes an `output` to another level.

    Then the step is in the record. In a start-up the input is on its way from the first sample.
    """
    u, y = record.inputs[input_], record.outputs[output]
    on_its_way = int(np.argmax(np.abs(y - y[0]) > abs(np.median(y[len(y) // 2 :]) - y[0]) / 3))
    if on_its_way <= LEAST_REST:
        return False
    departures = np.abs(u[: on_its_way + 1] - u[0])
    at_rest = max(int(np.argmax(departures > departures.max() / 2)) // 2, LEAST_REST)
    is_large = departures.max() > STEP_SHARE * np.ptp(u)
    unrest = np.ptp(u[:at_rest])
    if at_rest >= FOLLOWED_SAMPLES:
        # Noise stirs a controlled input, so a long rest is judged by its mean.
        first, second = np.array_split(u[:at_rest], 2)
        unrest = 2 * abs(first.mean() - second.mean())
    return bool(is_large and unrest < RESTING_SHARE * departures.max())


class _JointModel:
    """The prediction of all inputs and outputs from their last few samples, and what it leaves."""

    def __init__(self, records: list[Trajectory], has_direct_term: bool) -> None:
        """Fit `records`. With a direct term, what is new in y(k) does not explain u(k)."""
        signals = signals_of(records)
        count, samples = signals.shape
        self._m = len(records[0].inputs)
        self._has_direct_term = has_direct_term
        affordable = samples // (SAMPLES_PER_COEFFICIENT * count)
        self._past = int(np.clip(affordable, 1, min(LONGEST_WINDOW, max(map(len, records)) - 1)))
        mean, scale = signals.mean(axis=1), ones_where_zero(signals.std(axis=1))
        tables = [(signals_of([record]).T - mean) / scale for record in records]
        stretches = [
            sliding_window_view(table, self._past + 1, axis=0).transpose(0, 2, 1)
            for table in tables
            if len(table) > self._past
        ]
        self._starts = np.cumsum([0, *map(len, stretches)])[:-1]
        self._earlier = np.vstack(stretches)[:, :-1]  # (samples, past, signals)
        self._now = np.vstack(stretches)[:, -1]
        self._window = _with_constant(self._earlier)
        self._weights = _least_squares(self._now, self._window)
        self._innovations = self._now - self._window @ self._weights

    def follows_outputs(self, input_: int) -> bool:
        """Say whether the outputs surely help to predict one input, by an F-test."""
        from_inputs = self._unforeseen_moves(input_)
        if from_inputs.std() <= SMOOTH_SHARE:
            return False
        remainder = self._outside[:, input_]
        outputs = self._now.shape[1] - self._m
        tested = outputs * (self._past + (not self._has_direct_term))
        spare_samples = max(len(remainder) - self._window.shape[1] - outputs, 1)
        explained = from_inputs @ from_inputs - remainder @ remainder
        statistic = explained / tested / (remainder @ remainder / spare_samples + 1e-300)
        return bool(special.fdtrc(tested, spare_samples, max(statistic, 0)) < PROVEN_P_VALUE)

    def answer_to_outputs(self, input_: int) -> Array:
        """Return how one input answers what is new in each output, now and one sample later."""
        u = self._now[:, input_]
        answer = _residuals(u[:-1] + u[1:], self._window[:-1])
        return _least_squares(answer, self._innovations[:-1, self._m :])

    def outside_share(self, inputs: list[int]) -> float:
        """Return the largest share of an output's variance that outside moves of `inputs` cause.

        The share is taken beside what noise and loads cause; the other inputs do not count.
        """
        from_inputs, from_noise = self._variances[inputs].sum(axis=0), self._variances[-1]
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(from_inputs / (from_inputs + from_noise)).max())

    def leaves_only_rounding(self, input_: int) -> bool:
        """Say whether the log's rounding explains all of one input's outside moves."""
        steps = np.array([sensor_resolution(values) for values in self._now.T])
        at_once = _least_squares(self._innovations[:, input_], self._innovations[:, self._m :])
        rounding = rounding_variance(np.append(steps[input_], at_once * steps[self._m :])).sum()
        return bool(self._outside[:, input_].var() < ROUNDING_RATIO**2 * rounding + SMOOTH_SHARE**2)

    def cycles(self, output: int) -> bool:
        """Say whether one `output` does little but swing regularly."""
        y = self._now[:, self._m + output]
        return bool(signal.correlate(y, y).min() < -CYCLING_CORRELATION * (y @ y))

    def outside_move_share(self, input_: int) -> float:
        """Return the size of one input's outside moves, over what the inputs do not foretell."""
        return float(self._outside[:, input_].std() / self._unforeseen_moves(input_).std())

    def is_counteracted(self, input_: int) -> bool:
        """Say whether one input's outside moves shift the outputs so that its controller resists.

        A true test signal does. An artefact of interpolation shows no effect, or the opposite one.
        """
        y = self._now[:, self._m :]
        if len(y) < 2 * FOLLOWED_SAMPLES:
            return False
        provoked = y @ self.answer_to_outputs(input_)
        later = sliding_window_view(provoked[1:], FOLLOWED_SAMPLES)
        known = np.column_stack([self._window, y])[: len(later)]
        surprises = _residuals(later, known)
        moves = self._outside[: len(later), input_]
        scores = moves @ surprises / ones_where_zero(np.sqrt(moves**2 @ surprises**2))
        proven = scores[np.abs(scores) > EFFECT_STANDARD_ERRORS]
        return bool(len(proven) and proven[0] < 0)

    def _unforeseen_moves(self, input_: int) -> Array:
        """Return what the earlier samples of the inputs alone leave unexplained of one input."""
        return _residuals(self._now[:, input_], _with_constant(self._earlier[:, :, : self._m]))

    @cached_property
    def _outside(self) -> Array:
        """What is new in each input and is no answer to the outputs, (samples, inputs)."""
        in_inputs, in_outputs = np.hsplit(self._innovations, [self._m])
        return in_inputs if self._has_direct_term else _residuals(in_inputs, in_outputs)

    @cached_property
    def _variances(self) -> Array:
        """The outputs' variances that each input's outside moves cause, and last all else."""
        moves = self._outside
        shares = _least_squares(self._innovations, moves)  # what comes at once with each move
        causes = np.einsum("ki,is->kis", moves, shares)
        remainder = self._innovations - causes.sum(axis=1)
        responses = np.concatenate([causes, remainder[:, None]], axis=1)
        window = np.zeros((responses.shape[1], len(self._weights) - 1))
        count = responses.shape[2]
        starts = set(self._starts.tolist())
        with np.errstate(over="ignore", invalid="ignore"):
            for k, response in enumerate(responses):
                if k in starts:
                    window[:] = 0
                response += window @ self._weights[:-1]
                window = np.hstack([window[:, count:], response])
            return np.mean(responses[:, :, self._m :] ** 2, axis=0)


def _with_constant(windows: Array) -> Array:
    """Return each of the `windows` as a row of regressors, with a one at its end."""
    return np.column_stack([windows.reshape(len(windows), -1), np.ones(len(windows))])


def _least_squares(targets: Array, regressors: Array) -> Array:
    """Return the weights with which the columns `regressors` best give the `targets`."""
    return np.linalg.lstsq(regressors, targets, rcond=1e-9)[0]


def _residuals(targets: Array, regressors: Array) -> Array:
    """Return what the columns `regressors` leave unexplained of the `targets`."""
    return targets - regressors @ _least_squares(targets, regressors)
