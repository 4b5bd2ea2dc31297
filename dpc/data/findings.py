"""What is wrong with a record, and the record without it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from dpc.common.arrays import Flags, Indices, frozen
from dpc.data.trajectory import Trajectory

#: The kinds that concern single samples, and how each reads on from the signal's name.
SYMPTOMS = {"spike": "has a spike or an error code", "frozen": "is frozen", "clipped": "is clipped"}
#: A message lists at most so many runs of samples.
LISTED = 5


@dataclass(frozen=True, eq=False)
class Finding:
    """One fault of a record.

    Attributes
    ----------
    kind : str
        "spike", "frozen", "clipped", "dead", "slow", "still", "collinear", "no_test_signal",
        "wrapped", "dead_time", "oversampled" or "nonlinear".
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
        return self.message


def runs(flags: Flags) -> Indices:
    """The first and the end index of each unbroken run of true entries, (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def sample_finding(
    kind: str, signal: str, flags: Flags, experiment: int, experiments: int
) -> Finding:
    """A finding on the samples in `flags`."""
    samples = frozen(np.flatnonzero(flags))
    remedy = "Fit to dpc.report(data).usable, which leaves such samples out"
    remedy += ", or record within the sensor's range." if kind == "clipped" else "."
    found = Finding(kind, signal, "", samples, experiment)
    return replace(found, message=f"{symptom(found, experiments)}. {remedy}")


def symptom(finding: Finding, experiments: int) -> str:
    """What is wrong with the samples of a `finding`, and where, in one of so many records."""
    samples = finding.samples
    unbroken = np.split(samples, np.flatnonzero(np.diff(samples) > 1)[:LISTED] + 1)
    spans = [f"{x[0]}" if len(x) == 1 else f"{x[0]} to {x[-1]}" for x in unbroken]
    where = f"{'samples' if len(samples) > 1 else 'sample'} {', '.join(spans[:LISTED])}"
    where += f" and more ({len(samples)} in all)" if len(spans) > LISTED else ""
    where += f" of record {finding.experiment}" if experiments > 1 else ""
    return f"{finding.signal} {SYMPTOMS[finding.kind]} at {where}"


def cut_flagged_samples(records: list[Trajectory], findings: Iterable[Finding]) -> list[Trajectory]:
    """The unbroken pieces that are left when the flagged samples are cut out."""
    return [records[k][a:b] for k, a, b in _good_spans(records, findings)]


def merge_findings(
    records: list[Trajectory], known: list[Finding], further: Iterable[Finding]
) -> list[Finding]:
    """The findings on samples: `known` in `records`, and `further` in what they leave."""
    spans = _good_spans(records, known)
    places = [(x, x.experiment, 0) for x in known]
    places += [(x, *spans[x.experiment][:2]) for x in further if len(x.samples)]
    flags: dict[tuple[str, str, int], Flags] = {}
    for finding, k, first in places:
        key = finding.kind, str(finding.signal), k
        flags.setdefault(key, np.zeros(len(records[k]), dtype=bool))[first + finding.samples] = True
    return [sample_finding(kind, name, x, k, len(records)) for (kind, name, k), x in flags.items()]


def _good_spans(
    records: list[Trajectory], findings: Iterable[Finding]
) -> list[tuple[int, int, int]]:
    good = [np.ones(len(record), dtype=bool) for record in records]
    for finding in findings:
        good[finding.experiment][finding.samples] = False
    return [(k, a, b) for k, kept in enumerate(good) for a, b in runs(kept).tolist()]
