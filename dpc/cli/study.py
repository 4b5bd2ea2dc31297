"""One run of a job: reading, identifying, tuning and comparing, with all their warnings."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

import dpc
from dpc.cli.comparison import Comparison, compare
from dpc.cli.console import collected_warnings
from dpc.cli.job import Job
from dpc.cli.scenario import Controller

#: A controller is in doubt if its sensitivity peaks above this, even where that was asked for.
RINGING_PEAK = 2.5
#: Findings of these kinds are about single readings, which the fit leaves out.
CUT_KINDS = "spike", "frozen", "clipped"
#: Findings of these kinds have been allowed for, and are no reason for doubt.
HARMLESS_KINDS = *CUT_KINDS, "load_step", "unsettled", "weak_disturbance", "oversampled"


@dataclass
class Study:
    """A job, and whatever has come of it so far."""

    job: Job
    records: list[dpc.Trajectory]
    cuts: list[str]  # what was said of the file and of its bad readings
    identification: dpc.Identification | None = None
    controller: Controller | None = None
    comparison: Comparison | None = None
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    refusal: str | None = None

    @classmethod
    def from_job(cls, job: Job) -> "Study":
        """Read the log of `job`, and note its checksum in the job."""
        with collected_warnings() as cuts:
            records = dpc.read_log(job.log, **job.read_arguments())
        with job.log.open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        study = cls(replace(job, settings=job.settings | {"sha256": checksum}), records, cuts)
        if job.settings.get("sha256", checksum) != checksum:
            study.notes.append("The log has changed since the job file was written.")
        if records[0].dt is None:
            study.notes.append(
                "The log was read without times, so all times here count its rows. Give time= or "
                "dt= to get seconds."
            )
        return study

    @property
    def names(self) -> list[str]:
        """The names of all signals."""
        return self.records[0].input_names + self.records[0].output_names

    @property
    def findings(self) -> tuple[dpc.Finding, ...]:
        """What is known to be wrong with the log, also where it gave no model."""
        if self.identification is not None:
            return self.identification.findings
        try:
            with collected_warnings():
                return dpc.report(self.records).findings
        except dpc.DPCError:  # it is too short even for that
            return ()

    def identify(self) -> None:
        """Fit the model, or note why the log is refused."""
        arguments = self.job.identify_arguments(self.records[0])
        with self._step():
            self.identification = dpc.identify(self.records, **arguments)

    def tune(self) -> None:
        """Tune a controller for the model and compare it with PIDs, or note why there is none."""
        if self.identification is None:
            return
        arguments = self.job.tune_arguments(self.records[0])
        with self._step():
            self.controller = dpc.tune(self.identification, **arguments)
        if self.controller is not None:
            with collected_warnings():  # they would repeat those of the tuning
                self.comparison = compare(self.controller, self.identification, arguments)
            self.doubts += self._doubts_of_the_settings(self.controller, self.comparison)

    def _doubts_of_the_settings(self, controller: Controller, comparison: Comparison) -> list[str]:
        """Return a warning on each setting that is allowed, but is more likely a slip."""
        doubts = []
        logged = np.hstack([record.outputs for record in self.records])
        lower, upper = controller.limits("y_bounds")
        for j in np.flatnonzero((logged.min(axis=1) > upper) | (logged.max(axis=1) < lower)):
            doubts.append(
                f"The whole log of {controller.layout.output_names[j]} lies outside its y_bounds, "
                "so the model was not tested where the plant is to run. Check their unit."
            )
        peak = comparison.predictive.review.sensitivity
        if peak > RINGING_PEAK and not self.doubts:
            doubts.append(
                f"The sensitivity peaks at {peak:.3g}, so the loop rings. Give "
                "max_sensitivity=2 or less, unless the plant is unstable."
            )
        return doubts

    @contextmanager
    def _step(self) -> Iterator[None]:
        """Run a block of the library's calls, and sort its warnings and any refusal."""
        with collected_warnings() as messages:
            try:
                yield
            except dpc.DPCError as error:
                self.refusal = str(error)
        findings = self.identification.findings if self.identification else ()
        harmless = {finding.message for finding in findings if finding.kind in HARMLESS_KINDS}
        for message in messages:
            kept_in = self.notes if message in harmless else self.doubts
            if "leaves bad readings out" in message:
                kept_in = self.cuts
            if message not in kept_in:
                kept_in.append(message)
