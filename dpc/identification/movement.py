"""Signals that teach nothing: still or copied inputs, dead sensors, exact controllers."""

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Indices
from dpc.data import rank as ranks
from dpc.data.chance import NO_EFFECT_P_VALUE, PROVEN_P_VALUE
from dpc.data.findings import Finding
from dpc.data.hankel import Hankel
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.regression import f_test_p_value, one_step_rows, residuals

#: A signal follows from others if they leave less than this share of it unexplained.
FOLLOWING_SHARE = 0.05
#: Fewer equations than this cannot show that an effect is missing.
LEAST_EQUATIONS = 60
#: An input follows from earlier outputs if they leave less than this share of what earlier inputs
#: do not explain.
CLOSE_FIT_SHARE = 0.01
#: A signal is smooth, like a sine, if its past leaves less than this share of it unexplained.
SMOOTH_SHARE = 1e-5
#: A signal is white if its last two samples leave more than this share of it unexplained.
WHITE_SHARE = 0.9
#: An input that repeats more than this share of its samples is held, as in a planned test.
HELD_SHARE = 0.4
#: A planned test has at most this many levels, unless it is held or white.
MOST_TEST_LEVELS = 16
#: A rule has integral action if its weights on the earlier inputs add up to one, to within this.
INTEGRAL_TOLERANCE = 1e-3
#: A signal is steady if its deviation is below this share of its level.
STEADY_SHARE = 0.01

_REMEDY = "Record again with a test signal of its own, such as dpc.excitation, or leave it out."


def constant_signals(records: list[Trajectory]) -> list[Finding]:
    """Return a finding for each input and output that keeps one value throughout `records`."""
    first = next(record for record in records if len(record))
    findings = []
    for j, name in enumerate(first.input_names):
        if all(np.all(record.inputs[j] == first.inputs[j, 0]) for record in records):
            findings.append(_still_input(name, f"stays at {first.inputs[j, 0]:g} in all samples"))
    if len(findings) == len(first.inputs):  # then no output had a reason to move
        return findings
    for j, name in enumerate(first.output_names):
        if all(np.all(record.outputs[j] == first.outputs[j, 0]) for record in records):
            findings.append(_dead_sensor(name, f"reads {first.outputs[j, 0]:g} in all samples"))
    return findings


def idle_signals(matrix: Hankel, past: int) -> list[Finding]:
    """Return findings for inputs whose effect cannot be seen, and outputs that are noise alone."""
    if matrix.columns < LEAST_EQUATIONS:
        return []
    findings = _idle_inputs(matrix, past)
    if len(findings) == matrix.m:  # then no output had a reason to move
        return findings
    window, inputs, outputs = one_step_rows(matrix, past)
    regressors = np.append(window, inputs)
    is_unexplained = f_test_p_value(matrix, outputs, regressors[:0], regressors) > NO_EFFECT_P_VALUE
    varies = np.linalg.norm(
        matrix.factor[outputs], axis=1
    ) > ranks.EXACT_RESIDUAL * ranks.longest_row(matrix)
    names = matrix.records[0].output_names
    for j in np.flatnonzero(is_unexplained & varies).tolist():
        findings.append(_dead_sensor(names[j], "is noise alone, in all samples"))
    return findings


def _idle_inputs(matrix: Hankel, past: int) -> list[Finding]:
    """Return a finding for each input that shows no effect, since it copies others or is noise."""
    names = matrix.records[0].input_names
    window, inputs, outputs = one_step_rows(matrix, past)
    regressors = np.append(window, inputs)
    histories = matrix.inputs(matrix.depth - 1 - past, matrix.depth).reshape(-1, matrix.m).T
    findings = []
    already_named: set[int] = set()
    for j in reversed(range(matrix.m)):
        is_constant = np.linalg.norm(
            matrix.factor[inputs[j]]
        ) <= ranks.EXACT_RESIDUAL * ranks.longest_row(matrix)
        if j in already_named or is_constant:
            continue
        other_rows = np.setdiff1d(regressors, histories[j])
        if f_test_p_value(matrix, outputs, other_rows, histories[j]).min() < NO_EFFECT_P_VALUE:
            continue
        others = [i for i in range(matrix.m) if i != j]
        if others and _follows_from(matrix, inputs[j], histories[others].ravel()):
            twins = [i for i in others if _follows_from(matrix, inputs[j], histories[i])]
            partners = twins[:1] or others
            already_named.update(partners)
            message = (
                f"{names[j]} moves only together with {' and '.join(names[i] for i in partners)}, "
                f"in all samples, so their effects cannot be told apart. {_REMEDY}"
            )
            findings.append(Finding("collinear", names[j], message))
        elif _is_white(matrix, inputs[j], histories[j, :-1]) or _is_steady(matrix, inputs[j]):
            findings.append(_still_input(names[j], "moves by no more than noise, in all samples"))
    return findings


def inputs_by_exact_rule(matrix: Hankel) -> list[str]:
    """Name the inputs of exact records that follow from the outputs, as a controller's do."""
    past = matrix.depth - 1
    window, inputs, outputs = one_step_rows(matrix, past)
    window_and_outputs = np.append(window, outputs)
    signals = signals_of(matrix.records)
    names = []
    for j, row in enumerate(inputs):
        unforeseen = _unexplained_share(matrix, row, window[: past * matrix.m])
        if not has_many_levels(signals[j]) or unforeseen <= SMOOTH_SHARE:
            continue
        share_left = _unexplained_share(matrix, row, window_and_outputs) / unforeseen
        if share_left > FOLLOWING_SHARE:
            continue
        # The controller may answer y(k) at once. A plant with a direct term looks the same, but
        # for a white input, or a rule like no PID's.
        answers_later = _unexplained_share(matrix, row, window) < CLOSE_FIT_SHARE * unforeseen
        is_proportional = answers_later or _follows_from(matrix, row, outputs)
        if _rule_integrates(matrix, row, window_and_outputs) or (
            is_proportional and _looks_unplanned(signals[j])
        ):
            names.append(matrix.records[0].input_names[j])
    return names


def has_many_levels(u: Array) -> bool:
    """Say whether the input `u` takes more values than a person's steps would."""
    return len(np.unique(u)) > MOST_TEST_LEVELS


def _looks_unplanned(u: Array) -> bool:
    """Say whether the input `u` is unlike a test signal: neither held nor white."""
    if len(u) < LEAST_EQUATIONS or is_mostly_held(u):
        return False
    centred = (u - u.mean()) / np.ptp(u)
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    return bool(special.chdtrc(1, len(u) * correlation**2) < PROVEN_P_VALUE)


def is_mostly_held(u: Array) -> bool:
    """Say whether the input `u` often keeps its value from one sample to the next."""
    return bool(np.mean(u[1:] == u[:-1]) > HELD_SHARE)


def _rule_integrates(matrix: Hankel, row: int, regressors: Indices) -> bool:
    """Say whether the input in `row` follows from the `regressors` with integral action."""
    floor = ranks.EXACT_RESIDUAL * ranks.longest_row(matrix)
    rule = ranks.regress(matrix.factor[[row]], matrix.factor[regressors], floor)[0]
    is_input = regressors < matrix.depth * matrix.m
    is_same_input = is_input & (regressors % matrix.m == row % matrix.m)
    return abs(rule[is_same_input].sum() - 1) < INTEGRAL_TOLERANCE


def _unexplained_share(matrix: Hankel, row: int, regressors: Indices) -> float:
    """Return the share of the signal in `row` that a fit on `regressors` leaves unexplained."""
    residual = residuals(matrix, np.array([row]), regressors)
    return float(np.linalg.norm(residual) / np.linalg.norm(matrix.factor[row]))


def _follows_from(matrix: Hankel, row: int, regressors: Indices) -> bool:
    """Say whether a fit on `regressors` explains nearly all of the signal in `row`."""
    return _unexplained_share(matrix, row, regressors) < FOLLOWING_SHARE


def _is_white(matrix: Hankel, row: int, earlier: Indices) -> bool:
    """Say whether the signal in `row` is white, so that its `earlier` samples hardly predict."""
    return _unexplained_share(matrix, row, earlier[-2:]) > WHITE_SHARE


def _is_steady(matrix: Hankel, row: int) -> bool:
    """Say whether the signal in `row` hardly varies, compared with its mean level."""
    deviation = matrix.scale[row] * np.linalg.norm(matrix.factor[row]) / np.sqrt(matrix.columns)
    return bool(deviation < STEADY_SHARE * abs(matrix.offset[row]))


def _still_input(name: str, symptom: str) -> Finding:
    """Return the finding for the input `name`, which moves too little to show its effect."""
    return Finding("still", name, f"{name} {symptom}, so its effect cannot be learned. {_REMEDY}")


def _dead_sensor(name: str, symptom: str) -> Finding:
    """Return the finding for the output `name`, which does not answer the inputs."""
    message = (
        f"{name} {symptom}: the sensor is dead, or no input acts on it. Mend it, or leave it out."
    )
    return Finding("dead", name, message)
