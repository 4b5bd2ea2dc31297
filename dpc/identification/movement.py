"""Signals that teach nothing: still or copied inputs, dead sensors, loops with no test signal."""

import numpy as np
from scipy import special

from dpc.common.arrays import Array, Indices
from dpc.data import rank as ranks
from dpc.data.chance import PROVEN, UNPROVEN
from dpc.data.findings import Finding
from dpc.data.hankel import Hankel
from dpc.data.resolution import FEW, quantum, rounding_variance
from dpc.data.trajectory import Trajectory, signals_of
from dpc.identification.arx import SHORT_WINDOW, by_chance, left_open, regressors

#: A signal follows from others if they leave less than this share of it open.
FOLLOWS = 0.05
#: Fewer equations than this cannot show that an effect is missing.
TELLING = 60
#: An input follows from earlier outputs if they explain all but this share of what its own past
#: does not. The second share is enough if the rest is within so many times the log's rounding.
CLOSELY, ROUGHLY, WITHIN_ROUNDING = 0.01, 0.2, 1.5
#: A signal whose past leaves less than this share of it open is smooth, such as a sine.
SMOOTH = 1e-5
#: A test signal repeats this share of its samples, or has at most so many levels.
HELD, LEVELS = 0.4, 16
#: A rule sums up the error if its weights on earlier inputs add up to one, to within this.
INTEGRATING = 1e-3
#: A signal is steady if it stays within this share of its level.
STEADY = 0.01

_MOVE_IT = "Record again with a test signal of its own, such as dpc.excitation, or leave it out."


def constant_signals(records: list[Trajectory]) -> list[Finding]:
    """The inputs and outputs that keep one value throughout."""
    first, found = next(record for record in records if len(record)), []
    for j, name in enumerate(first.input_names):
        if all(np.all(record.inputs[j] == first.inputs[j, 0]) for record in records):
            found.append(_still(name, f"stays at {first.inputs[j, 0]:g} in all samples"))
    moved = len(found) < len(first.inputs)
    for j, name in enumerate(first.output_names):
        if moved and all(np.all(record.outputs[j] == first.outputs[j, 0]) for record in records):
            found.append(_dead(name, f"reads {first.outputs[j, 0]:g} in all samples"))
    return found


def idle_signals(matrix: Hankel, past: int) -> list[Finding]:
    """Inputs whose own effect cannot be seen, for a plain reason; and outputs of noise alone."""
    record, found = matrix.records[0], []
    window, now, outputs = regressors(matrix, past)
    every, last = np.append(window, now), matrix.depth - 1
    lags = matrix.inputs(last - past, last + 1).reshape(-1, matrix.m).T
    partners: set[int] = set()
    for j in reversed(range(matrix.m if matrix.columns >= TELLING else 0)):
        name, size = record.input_names[j], np.linalg.norm(matrix.factor[now[j]])
        if j in partners or size <= ranks.EXACT * ranks.size(matrix):
            continue
        if by_chance(matrix, outputs, np.setdiff1d(every, lags[j]), lags[j]).min() < UNPROVEN:
            continue
        others = [i for i in range(matrix.m) if i != j]
        if others and _share_left(matrix, now[j], lags[others].ravel()) < FOLLOWS:
            alone = [i for i in others if _share_left(matrix, now[j], lags[i]) < FOLLOWS]
            partners.update(alone[:1] or others)
            names = " and ".join(record.input_names[i] for i in alone[:1] or others)
            message = (
                f"{name} moves only together with {names}, in all samples, so their effects "
                f"cannot be told apart. {_MOVE_IT}"
            )
            found.append(Finding("collinear", name, message))
        elif _is_white(matrix, now[j], lags[j, :-1]) or _is_slight(matrix, now[j]):
            found.append(_still(name, "moves by no more than noise, in all samples"))
    if len(found) < matrix.m and matrix.columns >= TELLING:
        chances = by_chance(matrix, outputs, every[:0], every)
        sizes = np.linalg.norm(matrix.factor[outputs], axis=1)
        for j in np.flatnonzero(
            (chances > UNPROVEN) & (sizes > ranks.EXACT * ranks.size(matrix))
        ).tolist():
            found.append(_dead(record.output_names[j], "is noise alone, in all samples"))
    return found


def untested_inputs(matrix: Hankel, past: int, exact: bool) -> list[Finding]:
    """The inputs that follow from the outputs, as a controller's do without a test signal."""
    past = max(past, min(matrix.depth - 1, SHORT_WINDOW))
    window, now, outputs = regressors(matrix, past)
    earlier, found = window[: past * matrix.m], []
    signals = signals_of(matrix.records)
    steps = np.array([quantum(signal) for signal in signals])
    rows = np.concatenate([window, now, outputs])
    channel = np.where(rows < matrix.depth * matrix.m, rows % matrix.m, matrix.m)
    channel += (channel == matrix.m) * ((rows - matrix.depth * matrix.m) % matrix.p)
    rounding = np.zeros(len(matrix.factor))
    rounding[rows] = (
        np.sqrt(matrix.columns * rounding_variance(steps[channel])) / matrix.scale[rows]
    )
    for j, row in enumerate(now):
        own = np.linalg.norm(left_open(matrix, now[j : j + 1], earlier))
        if own <= SMOOTH * ranks.size(matrix):
            continue
        for known in (window, np.append(window, outputs)):
            floor = ranks.EXACT * ranks.size(matrix)
            rule = ranks.regress(matrix.factor[[row]], matrix.factor[known], floor)[0]
            rest = np.linalg.norm(matrix.factor[row] - rule @ matrix.factor[known])
            rounded = rest < WITHIN_ROUNDING * np.hypot(
                rounding[row], np.linalg.norm(rule * rounding[known])
            )
            if len(known) == len(window):
                follows = rest < (ROUGHLY if rounded else CLOSELY) * own
            else:
                # A plant with a direct term and next to no noise looks just the same, but for
                # an input that someone designed and a rule that no controller has.
                likely = (rounded and not exact) or _is_like_a_controller(matrix, row, known, rule)
                follows = likely and rest < FOLLOWS * own and is_unplanned(signals[j])
            if follows:
                name = matrix.records[0].input_names[j]
                message = (
                    f"{name} follows from the outputs, in all samples: this is a loop with no "
                    "test signal, and it shows the controller and not the plant. Record again with "
                    "dpc.excitation added to the controller's output or to its set point."
                )
                found.append(Finding("no_test_signal", name, message))
                break
    return found


def is_unplanned(u: Array) -> bool:
    """Whether `u` is neither held, nor on a few levels, nor white, as test signals are."""
    if len(u) < TELLING or is_held(u) or len(np.unique(u)) <= LEVELS:
        return False
    centred = (u - u.mean()) / np.ptp(u)
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    return bool(special.chdtrc(1, len(u) * correlation**2) < PROVEN)


def is_held(u: Array) -> bool:
    """Whether `u` rests on its values."""
    return bool(np.mean(u[1:] == u[:-1]) > HELD)


def _is_like_a_controller(matrix: Hankel, row: int, known: Indices, rule: Array) -> bool:
    """Whether the input is proportional to the outputs, or sums them up."""
    own = (known < matrix.depth * matrix.m) & (known % matrix.m == row % matrix.m)
    proportional = _share_left(matrix, row, known[-matrix.p :]) < FOLLOWS
    return proportional or abs(rule[own].sum() - 1) < INTEGRATING


def _share_left(matrix: Hankel, row: int, known: Indices) -> float:
    rest = left_open(matrix, np.array([row]), known)
    return float(np.linalg.norm(rest) / np.linalg.norm(matrix.factor[row]))


def _is_white(matrix: Hankel, row: int, earlier: Indices) -> bool:
    return _share_left(matrix, row, earlier[-2:]) > 1 - FEW


def _is_slight(matrix: Hankel, row: int) -> bool:
    deviation = matrix.scale[row] * np.linalg.norm(matrix.factor[row]) / np.sqrt(matrix.columns)
    return bool(deviation < STEADY * abs(matrix.offset[row]))


def _still(name: str, what: str) -> Finding:
    return Finding("still", name, f"{name} {what}, so its effect cannot be learned. {_MOVE_IT}")


def _dead(name: str, what: str) -> Finding:
    message = (
        f"{name} {what}: the sensor is dead, or no input acts on it. Mend it, or leave it out."
    )
    return Finding("dead", name, message)
