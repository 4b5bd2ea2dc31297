"""What is wrong with a record, and the record without it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dpc.common.arrays import Flags, Indices, frozen
from dpc.data.trajectory import Trajectory, signals_of

#: The kinds that concern single samples, and how each reads on from the signal's name.
SYMPTOMS = {"spike": "has a spike or an error code", "frozen": "is frozen", "clipped": "is clipped"}
#: These kinds only say what a model has allowed for, and earn no warning.
NOTES = "load_step", "unsettled", "weak_disturbance"
#: The most runs of samples that a message lists.
MOST_RUNS_LISTED = 5


@dataclass(frozen=True, eq=False)
class Finding:
    """One fault that was seen in a record, with its place and its remedy.

    Attributes
    ----------
    kind : str
        "spike", "frozen", "clipped", "dead", "slow", "still", "collinear", "no_test_signal",
        "start_up", "weak_test", "wrapped", "dead_time", "oversampled" or "nonlinear". A fit of
        lags adds "misfit", "sticky_valve" and "contradicted", and the notes "load_step",
        "unsettled" and "weak_disturbance".
    signal : str or None
    message : str
        What was seen, where, and the remedy.
    samples : ndarray of int
        The bad samples, counted within the experiment. Empty where the fault is one of the whole
        signal, which no cut can mend.
    experiment : int
        The record's place in the list; 0 for a fault of the whole signal.

    Examples
    --------
    >>> import numpy as np, control, dpc
    >>> u = dpc.excitation((-1, 1), past=5, horizon=10, samples=400, hold=3)[0]
    >>> y = control.forced_response(control.tf(0.1, [1, -0.9], 1), inputs=u).outputs
    >>> y += np.random.default_rng(0).normal(0, 0.01, 400)
    >>> y[150] = -127
    >>> (finding,) = dpc.report((u, y)).findings
    >>> finding.kind, finding.samples.tolist()
    ('spike', [150])
    """

    kind: str
    signal: str | None
    message: str
    samples: Indices = field(default_factory=lambda: frozen(np.zeros(0, dtype=np.intp)))
    experiment: int = 0

    def __str__(self) -> str:
        """Return the finding's message."""
        return self.message


def true_runs(flags: Flags) -> Indices:
    """Return the start and the end of each unbroken run of true entries in `flags`, (runs, 2).

    Each end is one past the run's last index, as in a slice.
    """
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def sample_finding(
    kind: str, signal: str, flags: Flags, experiment: int, experiments: int
) -> Finding:
    """Return a finding of this `kind` on the samples of `signal` that are true in `flags`.

    They are in record number `experiment` of `experiments`. The message includes the remedy.
    """
    samples = frozen(np.flatnonzero(flags))
    remedy = "Fit to dpc.report(data).usable, which leaves such samples out"
    remedy += ", or record within the sensor's range." if kind == "clipped" else "."
    finding = Finding(kind, signal, "", samples, experiment)
    return replace(finding, message=f"{symptom(finding, experiments)}. {remedy}")


def symptom(finding: Finding, experiments: int) -> str:
    """Return a clause that says what is wrong with the samples of `finding`, and where they are.

    It names the record too if `experiments`, the number of records, is more than one.
    """
    samples = finding.samples
    unbroken = np.split(samples, np.flatnonzero(np.diff(samples) > 1)[:MOST_RUNS_LISTED] + 1)
    spans = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in unbroken]
    where = f"{'samples' if len(samples) > 1 else 'sample'} {', '.join(spans[:MOST_RUNS_LISTED])}"
    if len(spans) > MOST_RUNS_LISTED:
        where += f" and more ({len(samples)} in all)"
    if experiments > 1:
        where += f" of record {finding.experiment}"
    return f"{finding.signal} {SYMPTOMS[finding.kind]} at {where}"


def cut_flagged_samples(records: list[Trajectory], findings: Iterable[Finding]) -> list[Trajectory]:
    """Return the unbroken pieces of `records` that remain without the samples in `findings`."""
    return [records[k][start:end] for k, start, end in unflagged_spans(records, findings)]


def interpolate_flagged_samples(
    records: list[Trajectory], findings: Iterable[Finding]
) -> list[Trajectory]:
    """Return `records` with straight lines in place of the samples in `findings`."""
    names = [*records[0].input_names, *records[0].output_names]
    tables = [signals_of([record]) for record in records]
    for finding in findings:
        signal = tables[finding.experiment][names.index(str(finding.signal))]
        good = np.delete(np.arange(len(signal)), finding.samples)
        if len(good):
            signal[finding.samples] = np.interp(finding.samples, good, signal[good])
    m = len(records[0].inputs)
    pairs = zip(records, tables, strict=True)
    return [record.with_values(table[:m], table[m:]) for record, table in pairs]


def merge_findings(
    records: list[Trajectory], known: list[Finding], further: Iterable[Finding]
) -> list[Finding]:
    """Return the `known` and the `further` findings as one for each kind, signal and record.

    `known` count their samples in `records`, and so does the result. `further` count theirs in the
    pieces that `cut_flagged_samples` leaves, and are dropped if they flag no samples.
    """
    spans = unflagged_spans(records, known)
    located = [(finding, finding.experiment, 0) for finding in known]
    for finding in further:
        if len(finding.samples):
            experiment, start, _ = spans[finding.experiment]
            located.append((finding, experiment, start))
    merged: dict[tuple[str, str, int], Flags] = {}
    for finding, experiment, start in located:
        key = finding.kind, str(finding.signal), experiment
        flags = merged.setdefault(key, np.zeros(len(records[experiment]), dtype=bool))
        flags[start + finding.samples] = True
    return [
        sample_finding(kind, signal, flags, experiment, len(records))
        for (kind, signal, experiment), flags in merged.items()
    ]


def unflagged_spans(
    records: list[Trajectory], findings: Iterable[Finding]
) -> list[tuple[int, int, int]]:
    """Return (record's index, start, end) for each stretch of `records` that no finding flags."""
    good = [np.ones(len(record), dtype=bool) for record in records]
    for finding in findings:
        good[finding.experiment][finding.samples] = False
    return [
        (k, start, end) for k, kept in enumerate(good) for start, end in true_runs(kept).tolist()
    ]


def warnings_among(findings: Iterable[Finding]) -> list[Finding]:
    """Return those of the `findings` that are more than notes."""
    return [finding for finding in findings if finding.kind not in NOTES]
