"""`Check`: the verdict on a log from service."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.common.display import Lines, as_html, as_text
from dpc.data.findings import Finding
from dpc.data.records import Data, as_records, require_alike
from dpc.data.trajectory import Trajectory, signals_of
from dpc.layout import Layout
from dpc.monitoring.change import OutputChange, output_changes, stretches_around_changes
from dpc.monitoring.expectation import Expectation
from dpc.monitoring.oscillation import Oscillation, find_oscillation
from dpc.monitoring.plots import Marks, plot_check
from dpc.problem.problem import ControlProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Verdict = Literal["healthy", "changed", "oscillating", "cannot tell"]

#: A gain has changed if it is off by more than this factor. A tuned loop bears this much.
GAIN_FACTOR = 1.3
#: The plant's times have changed if they are off by more than this factor.
TIME_FACTOR = 1.5
#: A change must also be this many standard errors, with the model's own counted in.
CHANGE_ERRORS = 2.5
#: A ratio is given if its standard error is below this share of it, or of one.
LARGEST_ERROR = 0.15
#: A reading is frozen if it stays the same while an input moves by this share of its range.
FROZEN_TRAVEL_SHARE = 0.02
#: The printed verdict is followed by its advice.
ADVICE = {
    "healthy": "The plant answers as the controller's model does. Nothing needs doing.",
    "changed": "The plant no longer answers as the controller's model does.",
    "oscillating": "The loop swings, and does not come to rest.",
    "cannot tell": "No oscillation was found, but the log does not show that all is well.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What a controller's ``check`` says of a log from service; ``print`` it for the advice.

    Attributes
    ----------
    verdict : {"healthy", "changed", "oscillating", "cannot tell"}
    gain_ratios, gain_ratio_errors : (p, m) ndarray
        The plant's gain from each commanded input to each output over the model's, and its standard
        error. Both are NaN where the log cannot tell.
    findings : tuple of Finding
        What was seen, and what to do. The kinds are "changed", "oscillating", "sticky_valve",
        "frozen" and "cannot_tell".

    Examples
    --------
    >>> import control, numpy as np, dpc
    >>> model = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 4, R_rate=1, offset_free=True).fit(model)
    >>> wanted = np.repeat([0, 1, 0], 50)
    >>> run = dpc.simulate(controller, 0.5 * model, reference=wanted)
    >>> check = controller.check(dpc.Trajectory(run.inputs, run.outputs, 1, set_points=wanted))
    >>> check.verdict, check.gain_ratios.round(2)
    ('changed', array([[0.5]]))
    """

    verdict: Verdict
    gain_ratios: Array
    gain_ratio_errors: Array
    findings: tuple[Finding, ...]
    _layout: Layout
    _records: list[Trajectory]
    _marks: Marks

    def __repr__(self) -> str:
        return f"<Check: {self.verdict}>"

    def __str__(self) -> str:
        return as_text(self._lines(), 10)

    def _repr_html_(self) -> str:
        """Return the printed check as an HTML table, which a notebook shows."""
        return as_html("Check", self._lines())

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot each output and then each input, with what the model expects and any oscillation."""
        return plot_check(self._records, self._marks, ax)

    def _lines(self) -> Lines:
        """Yield the rows of the printed check, each as a label and a text."""
        yield "Verdict", f"{self.verdict}. {ADVICE[self.verdict]}"
        for j, i in np.argwhere(np.isfinite(self.gain_ratios)):
            effect = f"{self._layout.input_names[i]} on {self._layout.output_names[j]}"
            ratio = f"{self.gain_ratios[j, i]:.2f} ± {max(self.gain_ratio_errors[j, i], 0.01):.2f}"
            yield "Gain", f"That of {effect} is {ratio} times the model's."
        for finding in self.findings:
            yield "Finding", finding.message


def check_log(
    data: Data, problems: Sequence[ControlProblem], by: str | None, points: Sequence[float]
) -> Check:
    """Judge `data` by the models in `problems`, which lie at these `points` of the signal `by`."""
    layout = problems[0].layout
    records = _with_all_outputs(as_records(data), layout)
    log = _end_to_end(records)
    dt = records[0].dt or layout.dt
    expectation = Expectation(problems, dt / layout.dt if dt and layout.dt else 1.0, by, points)

    oscillations = list(
        filter(None, (find_oscillation(log, j, expectation) for j in layout.measured))
    )
    findings = [_oscillation_finding(x, layout, dt) for x in oscillations]
    stretches = stretches_around_changes(records, expectation.followed_samples)
    pieces = [records[k][samples] for k, samples in stretches]
    changes = output_changes(pieces, expectation)
    ratios, errors = np.full((2, layout.outputs, layout.inputs), np.nan)
    for j, change in changes.items():
        is_told = change.errors < LARGEST_ERROR * np.maximum(np.abs(change.gain_ratios), 1)
        ratios[j] = np.where(is_told, change.gain_ratios, np.nan)[layout.commanded]
        errors[j] = np.where(is_told, change.errors, np.nan)[layout.commanded]
        if not any(finding.kind == "sticky_valve" for finding in findings):  # play lowers a gain
            findings += _change_findings(layout, j, change, ratios[j])

    verdict: Verdict = "oscillating" if oscillations else "changed" if findings else "healthy"
    if verdict == "healthy":
        findings += _doubts(layout, log, bool(changes), ratios)
        findings += _frozen_findings(log, expectation)
        verdict = "cannot tell" if findings else verdict
    marks = Marks(stretches, {j: change.expected for j, change in changes.items()}, oscillations)
    return Check(verdict, ratios, errors, tuple(findings), layout, records, marks)


def _with_all_outputs(records: list[Trajectory], layout: Layout) -> list[Trajectory]:
    """Return `records`, with zeros for any outputs without a sensor that they lack, or raise."""
    lacks_some = len(records[0].outputs) == len(layout.measured) < layout.outputs
    names = layout.measured_names if lacks_some else layout.output_names
    require_alike(records[0], "The log", layout.recorded_inputs, names, None)
    if not lacks_some:
        return records
    spread = np.eye(layout.outputs)[:, layout.measured]
    return [
        Trajectory.of_rows(
            record.inputs,
            spread @ record.outputs,
            record.dt,
            record.input_names,
            list(layout.output_names),
            set_points=None if record.set_points is None else spread @ record.set_points,
        )
        for record in records
    ]


def _end_to_end(records: list[Trajectory]) -> Trajectory:
    """Return `records` as one, so that a few lost samples do not hide an oscillation."""
    u, y = np.split(signals_of(records), [len(records[0].inputs)])
    set_points = [record.set_points for record in records if record.set_points is not None]
    joined = np.hstack(set_points) if len(set_points) == len(records) else None
    return Trajectory.of_rows(u, y, records[0].dt, None, None, set_points=joined)


def _is_off(ratios: Array | float, factor: float) -> Flags:
    """Flag the `ratios` that differ from one by more than this `factor`."""
    return np.asarray(np.logical_or(np.greater(ratios, factor), np.less(ratios, 1 / factor)))


def _change_findings(
    layout: Layout, output: int, change: OutputChange, ratios: Array
) -> Iterator[Finding]:
    """Yield a finding for each gain of one `output` that has changed, and for its times."""
    name = layout.output_names[output]
    remedy = "Look for the cause in the plant. If it stays so, record a new test and tune again."
    errors = np.hypot(change.errors, change.model_errors)[layout.commanded]
    has_changed = _is_off(ratios, GAIN_FACTOR) & (np.abs(ratios - 1) > CHANGE_ERRORS * errors)
    for i in np.flatnonzero(has_changed):
        effect = _effect_of_a_gain(ratios[i])
        message = (
            f"The gain of {layout.input_names[i]} on {name} is {ratios[i]:.2f} times the model's. "
            f"{effect}. {remedy}"
        )
        yield Finding("changed", name, message)
    if _is_off(change.time_ratio, TIME_FACTOR) and np.isfinite(ratios).any():
        message = f"{name} takes about {change.time_ratio:.2g} times as long as in the model."
        yield Finding("changed", name, f"{message} {remedy}")


def _effect_of_a_gain(ratio: float) -> str:
    """Return a sentence on what this `ratio` of a gain does to the loop."""
    if ratio > 1:
        return "The loop has less margin than it was given"
    if abs(ratio) < LARGEST_ERROR:
        return "The input hardly acts, or the sensor does not show it"
    return "The loop is slower" if ratio > 0 else "The input acts the wrong way"


def _doubts(layout: Layout, log: Trajectory, has_changes: bool, ratios: Array) -> Iterator[Finding]:
    """Yield a finding on each thing that keeps the log from showing that the plant is unchanged."""
    remedy = "by well over the usual swings, wait until the loop has settled, and check again."
    judged = [j for j in layout.weighted if j in layout.measured]
    message = ""
    if not judged:
        message = "No reading has a set point. To see the gain, step the input and identify again."
    elif log.set_points is None:
        message = (
            "The log has no set points, and only their changes show the gain. Give set_points."
        )
    elif not has_changes:
        message = f"No set point changes clearly, and loads do not show a gain. Step one {remedy}"
    if message:
        yield Finding("cannot_tell", None, message)
        return
    for j in judged:
        name = layout.output_names[j]
        if not np.any(np.isfinite(ratios[j]) & ~_is_off(ratios[j], GAIN_FACTOR)):
            which = "its set point" if len(judged) == 1 else "each set point in turn"
            message = f"The log leaves the gain of {name} open. Step {which} {remedy}"
            yield Finding("cannot_tell", name, message)


def _frozen_findings(log: Trajectory, expectation: Expectation) -> Iterator[Finding]:
    """Yield a finding for each reading that stands still at the log's end, while an input moves."""
    layout = expectation.layout
    for j in layout.measured:
        still = log[int(np.flatnonzero(np.diff(log.outputs[j])).max(initial=-1)) + 1 :]
        travel = np.ptp(still.inputs[layout.commanded], axis=1) / expectation.input_ranges
        if len(still) > expectation.followed_samples and travel.max() > FROZEN_TRAVEL_SHARE:
            name = layout.output_names[j]
            message = f"{name} is the same in the last {len(still)} samples, while an input moves."
            yield Finding("frozen", name, f"{message} Check its sensor.")


def _oscillation_finding(oscillation: Oscillation, layout: Layout, dt: float | None) -> Finding:
    """Return the finding on an `oscillation`, with its likely cause and what to do."""
    name = layout.output_names[oscillation.output]
    period = f"{oscillation.swing.period * (dt or 1):.3g} {'s' if dt else 'samples'}"
    seen = f"{name} swings by ±{oscillation.swing.amplitude:.2g} about every {period}."
    if valve := oscillation.valve:
        cause = layout.recorded_inputs[valve.input]
        message = (
            f"{seen} The cause is a sticking valve: {cause} {valve.describe()}. Have it or its "
            "positioner serviced; no tuning will stop this."
        )
        return Finding("sticky_valve", cause, message)
    message = (
        f"{seen} The tuning is too tight for the plant as it is now, or a load swings. Put the "
        "loop in manual to tell: if the swing stops, record a new test and tune again."
    )
    return Finding("oscillating", name, message)
