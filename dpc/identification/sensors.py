"""The faults of single sensors. Each kind is mended or left out before the next is sought."""

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.findings import SYMPTOMS, Finding, sample_finding, true_runs
from dpc.data.resolution import EXCEPTION_SHARE, material_change, sensor_resolution
from dpc.data.trajectory import Trajectory
from dpc.identification import spikes, stuck
from dpc.identification.arx import SHORT_WINDOW, fit_arx
from dpc.identification.excerpt import EXCERPT_SAMPLES, ExcerptFit, busy_excerpt, fit_excerpt

#: Large spikes blur the model and so hide smaller ones. It is fitted again up to this many times.
MOST_REFITS = 3
#: If more than this share of the readings are repeats, the rest is too little to fit a model to.
MOST_REPEATED_SHARE = 0.7
#: A remote input is a fault if interpolating over it lowers −2 log likelihood by this much.
LIKELIHOOD_GAIN = 20.0


def sensor_findings(
    records: list[Trajectory], constant: set[str | None]
) -> tuple[list[Finding], ExcerptFit | None]:
    """Find slow sensors, and spikes and frozen or clipped readings; skip the `constant` signals.

    Return the findings, and the ARX fit to the sound samples if there are enough of them.
    """
    log = _MendedLog(records)
    log.mend_remote_outputs()
    log.mend_remote_inputs()
    pieces = busy_excerpt(log.records())
    outputs = np.hstack([piece.outputs for piece in pieces])
    resolutions = np.array([sensor_resolution(y) for y in outputs])
    deviations = outputs.std(axis=1)
    findings = []
    working = np.zeros(len(outputs), dtype=bool)
    for j, name in enumerate(records[0].output_names):
        period = stuck.update_period([piece.outputs[j] for piece in pieces], resolutions[j])
        working[j] = period is None and name not in constant
        if period is not None:
            message = (
                f"{name} is updated only every {period:.3g} samples, throughout. Log at the "
                f"sensor's rate, or fit to record.resample({int(np.ceil(period))})."
            )
            findings.append(Finding("slow", name, message))

    fit = fit_excerpt(pieces)
    if fit is not None:
        if log.flag_repeats(fit, working, resolutions, deviations):
            fit = log.fit_without(log.stuck_samples()) or fit
        least_heights = np.where(working, material_change(resolutions, deviations), np.inf)
        for _ in range(MOST_REFITS):
            if not log.mend_spikes(fit, resolutions, least_heights):
                break
            fit = log.fit_without(log.stuck_samples()) or fit
        log.flag_false_starts(working)
    return findings + log.findings(), fit


def _is_step_test(records: list[Trajectory]) -> bool:
    """Say whether a few samples of `records` hold nearly all of each input's movement."""
    squared_moves = np.sort(np.hstack([np.diff(record.inputs) for record in records]) ** 2)
    smaller_moves = squared_moves[:, : int((1 - EXCEPTION_SHARE) * squared_moves.shape[1])]
    return bool(
        np.all(
            smaller_moves.sum(axis=1)
            <= EXCEPTION_SHARE * EXCEPTION_SHARE * squared_moves.sum(axis=1)
        )
    )


class _MendedLog:
    """A copy of all records end to end, inputs above outputs, which is mended as faults show."""

    def __init__(self, records: list[Trajectory]) -> None:
        self._originals = records
        self._m = len(records[0].inputs)
        self._starts = np.cumsum([0, *map(len, records)])
        self._signals = np.empty((self._m + len(records[0].outputs), self._starts[-1]))
        for record, part in zip(records, self._split(self._signals), strict=True):
            part[: self._m] = record.inputs
            part[self._m :] = record.outputs
        self._flags = {kind: np.zeros(self._signals.shape, dtype=bool) for kind in SYMPTOMS}

    def records(self) -> list[Trajectory]:
        """Return the log as separate records again, with the repairs made so far."""
        pairs = zip(self._originals, self._split(self._signals), strict=True)
        return [record.with_values(part[: self._m], part[self._m :]) for record, part in pairs]

    def stuck_samples(self) -> Flags:
        """Flag the samples at which any sensor is known to be frozen or clipped."""
        return np.logical_or.reduce([*self._flags["frozen"], *self._flags["clipped"]])

    def fit_without(self, excluded: Flags) -> ExcerptFit | None:
        """Fit an ARX model to the log without the `excluded` samples; None if too few are left."""
        return fit_excerpt([piece for _, piece in self._pieces_without(excluded)])

    def mend_remote_outputs(self) -> None:
        """Flag and smooth over readings far from all others, unless the inputs explain them."""
        m = self._m
        remote = {j: spikes.remote_values(self._signals[j]) for j in range(m, len(self._signals))}
        for j, flags in remote.items():
            if flags.any():
                self._mend(j, spikes.error_codes(self._signals[j], flags))
        doubtful = {j: flags & ~self._flags["spike"][j] for j, flags in remote.items()}
        doubtful = {j: flags for j, flags in doubtful.items() if flags.any()}
        fit = fit_excerpt(self.records(), SHORT_WINDOW) if doubtful else None
        if fit is None:
            return
        no_direct_term = np.zeros((len(remote), m), dtype=bool)
        arx = fit_arx(fit.matrix, fit.arx.past, no_direct_term)
        innovations = np.hstack([arx.innovations(record) for record in self.records()])
        for j, flags in doubtful.items():
            self._mend(j, spikes.unforeseen_jumps(self._signals[j], flags, innovations[j - m]))

    def mend_remote_inputs(self) -> None:
        """Flag and smooth over inputs far from all others, unless the outputs answered them."""
        remote = [spikes.remote_values(values) for values in self._signals[: self._m]]
        as_logged = {j: self._signals[j].copy() for j, flags in enumerate(remote) if flags.any()}
        for j in as_logged:
            self._mend(j, remote[j])
        for j, logged in as_logged.items():
            mended = self._signals[j].copy()
            misfit_if_mended = self._misfit_near(remote[j])
            self._signals[j] = logged
            if misfit_if_mended < self._misfit_near(remote[j]) - LIKELIHOOD_GAIN:
                self._signals[j] = mended
            else:
                self._flags["spike"][j] = False

    def flag_repeats(
        self, fit: ExcerptFit, working: Flags, resolutions: Array, deviations: Array
    ) -> bool:
        """Flag frozen and clipped stretches of the `working` outputs, and say if there are any."""
        outputs = self._signals[self._m :]
        repeating = np.zeros(self._starts[-1], dtype=bool)
        for y in outputs[working]:
            for first, end in stuck.long_runs(y):
                repeating[first:end] = True
        if 0 < repeating.mean() < MOST_REPEATED_SHARE:
            fit = self.fit_without(repeating) or fit
        frozen = self._flags["frozen"][self._m :]
        clipped = self._flags["clipped"][self._m :]
        for j in np.flatnonzero(working).tolist():
            extremes = np.array([outputs[j].min(), outputs[j].max()])
            scale = stuck.SensorScale(resolutions[j], extremes, deviations[j])
            frozen[j], clipped[j] = np.hstack(
                [stuck.frozen_and_clipped(record, j, fit.arx, scale) for record in self.records()]
            )
        return bool(frozen.any() or clipped.any())

    def mend_spikes(self, fit: ExcerptFit, resolutions: Array, least_heights: Array) -> bool:
        """Flag and level the spikes that `fit` shows in the outputs, and say if any are new."""
        arx = fit.arx
        flags = self._flags["spike"][self._m :]
        flagged_before = flags.sum()
        innovations = [arx.innovations(record)[:, arx.past :] for record in fit.matrix.records]
        noise = spikes.robust_covariance(np.hstack(innovations), resolutions)
        is_step_test = _is_step_test(fit.matrix.records)
        for start, piece in self._pieces_without(self.stuck_samples()):
            heights = spikes.spike_heights(piece, arx, noise, least_heights, is_step_test)
            self._signals[self._m :, start : start + len(piece)] -= heights
            flags[:, start : start + len(piece)] |= heights != 0
        return bool(flags.sum() > flagged_before)

    def flag_false_starts(self, working: Flags) -> None:
        """Flag what the `working` sensors gave before they were ready, as after a restart."""
        for j in np.flatnonzero(working).tolist():
            counts = spikes.false_starts(self.records(), j)
            for start, count in zip(self._starts[:-1], counts, strict=True):
                self._flags["spike"][self._m + j, start : start + count] = True

    def findings(self) -> list[Finding]:
        """Return a finding for each kind of flagged sample, in each signal and each record."""
        names = self._originals[0].input_names + self._originals[0].output_names
        record_count = len(self._starts) - 1
        findings = []
        for kind, flags in self._flags.items():
            for j in np.flatnonzero(flags.any(axis=1)):
                # A spike within a frozen or clipped stretch is reported only as a spike.
                reported = flags[j] if kind == "spike" else flags[j] & ~self._flags["spike"][j]
                for k, part in enumerate(self._split(reported)):
                    if part.any():
                        findings.append(sample_finding(kind, names[j], part, k, record_count))
        return findings

    def _pieces_without(self, excluded: Flags) -> list[tuple[int, Trajectory]]:
        """Return the stretches between the `excluded` samples, each after its start in the log."""
        parts = zip(self._starts[:-1], self.records(), self._split(excluded), strict=True)
        return [
            (start + first, record[first:end])
            for start, record, flags in parts
            for first, end in true_runs(~flags)
        ]

    def _split(self, values: Array | Flags) -> list:
        """Split `values`, whose last axis runs over the whole log, into a part for each record."""
        return np.split(values, self._starts[1:-1], axis=-1)

    def _mend(self, signal: int, bad: Flags) -> None:
        """Flag the `bad` samples of one `signal` as spikes, and interpolate over them."""
        self._signals[signal] = spikes.interpolate_over(self._signals[signal], bad)
        self._flags["spike"][signal] |= bad

    def _misfit_near(self, flags: Flags) -> float:
        """Return −2 log likelihood of an ARX fit to the samples around the first flagged one."""
        fit = self.fit_without(
            np.abs(np.arange(len(flags)) - flags.argmax()) > EXCERPT_SAMPLES // 2
        )
        if fit is None:
            return 0.0
        variances = np.diag(fit.arx.noise) + np.finfo(float).tiny
        return float(fit.matrix.columns * np.log(variances).sum())
