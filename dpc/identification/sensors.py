"""The faults of single sensors. Each kind is bridged or left out before the next is sought."""

import numpy as np

from dpc.common.arrays import Array, Flags
from dpc.data.findings import SYMPTOMS, Finding, runs, sample_finding
from dpc.data.resolution import FEW, material_change, quantum
from dpc.data.trajectory import Trajectory
from dpc.identification import spikes, stuck
from dpc.identification.arx import SHORT_WINDOW, fit_arx
from dpc.identification.excerpt import PIECE, PIECES, ExcerptFit, excerpt, fit_excerpt

#: Large spikes blur the model and so hide smaller ones; it is fitted again up to so many times.
REFITS = 3
#: With more than this share of repeats, what is left is too little to fit a model to.
MOSTLY = 0.7
#: A remote input is a fault if bridging it makes the outputs around it this much more likely, in
#: twice the logarithm.
LIKELIER = 20.0


def sensor_findings(
    records: list[Trajectory], constant: set[str | None]
) -> tuple[list[Finding], ExcerptFit | None]:
    """The findings on all signals but the `constant` ones, and the fit to what is left."""
    log = _Log(records)
    log.bridge_remote_readings()
    samples = excerpt(log.records())
    outputs = np.hstack([piece.outputs for piece in samples])
    steps, deviations = np.array([quantum(y) for y in outputs]), outputs.std(axis=1)
    findings, working = [], np.zeros(len(outputs), dtype=bool)
    for j, name in enumerate(records[0].output_names):
        period = stuck.update_period([piece.outputs[j] for piece in samples], steps[j])
        working[j] = period is None and name not in constant
        if period is not None:
            message = (
                f"{name} is updated only every {period:.3g} samples, throughout. Log at the "
                f"sensor's rate, or fit to record.resample({int(np.ceil(period))})."
            )
            findings.append(Finding("slow", name, message))

    fit = fit_excerpt(samples)
    if fit is not None:
        if log.flag_repeats(fit, working, steps, deviations):
            fit = fit_excerpt([piece for _, piece in log.moving_pieces()]) or fit
        least = np.where(working, material_change(steps, deviations), np.inf)
        for _ in range(REFITS):
            if not log.take_out_spikes(fit, steps, least):
                break
            fit = fit_excerpt([piece for _, piece in log.moving_pieces()]) or fit
        log.flag_false_starts(working)
    return findings + log.findings(), fit


def _is_step_test(records: list[Trajectory]) -> bool:
    """Whether a few samples hold nearly all of each input's movement."""
    moves = np.sort(np.hstack([np.diff(x.inputs) for x in records]) ** 2)
    others = moves[:, : int((1 - FEW) * moves.shape[1])]
    return bool(np.all(others.sum(axis=1) <= FEW * FEW * moves.sum(axis=1)))


class _Log:
    """A copy of all records end to end, inputs above outputs, mended as faults are found."""

    def __init__(self, records: list[Trajectory]) -> None:
        self._first, self._m = records[0], len(records[0].inputs)
        self._starts = np.cumsum([0, *map(len, records)])
        self._signals = np.empty((self._m + len(self._first.outputs), self._starts[-1]))
        for record, part in zip(records, self._split(self._signals), strict=True):
            part[: self._m], part[self._m :] = record.inputs, record.outputs
        self._flags = {kind: np.zeros(self._signals.shape, dtype=bool) for kind in SYMPTOMS}

    def records(self) -> list[Trajectory]:
        m = self._m
        return [self._first.with_values(part[:m], part[m:]) for part in self._split(self._signals)]

    def moving_pieces(self, stuck_at: Flags | None = None) -> list[tuple[int, Trajectory]]:
        """The stretches in which no sensor is stuck, and where each begins."""
        if stuck_at is None:
            stuck_at = np.logical_or.reduce([*self._flags["frozen"], *self._flags["clipped"]])
        assert stuck_at is not None
        parts = zip(self._starts, self.records(), self._split(stuck_at), strict=False)
        return [(start + a, record[a:b]) for start, record, bad in parts for a, b in runs(~bad)]

    def bridge_remote_readings(self) -> None:
        """Flag values far from all others, unless the plant shows that they were real."""
        m, signals, flags = self._m, self._signals, self._flags["spike"]
        remote = np.array([spikes.remote_values(values) for values in signals])
        for j in (m + np.flatnonzero(remote[m:].any(axis=1))).tolist():
            self._bridge(j, spikes.is_sentinel(signals[j], remote[j]))
        doubtful = m + np.flatnonzero((remote & ~flags)[m:].any(axis=1))
        if len(doubtful) and (fit := fit_excerpt(self.records(), SHORT_WINDOW)):
            direct = np.zeros((len(signals) - m, m), dtype=bool)
            model = fit_arx(fit.matrix, fit.model.past, direct)
            errors = np.hstack([model.innovations(record) for record in self.records()])
            for j in doubtful.tolist():
                self._bridge(
                    j, spikes.is_unforeseen(signals[j], remote[j] & ~flags[j], errors[j - m])
                )
        logged = {j: signals[j].copy() for j in np.flatnonzero(remote[:m].any(axis=1)).tolist()}
        for j in logged:
            self._bridge(j, remote[j])
        for j, values in logged.items():
            # A real move of an input shows in the outputs, so bridging it fits them no better.
            bridged, misfit = signals[j].copy(), self._misfit(remote[j])
            signals[j] = values
            if misfit < self._misfit(remote[j]) - LIKELIER:
                signals[j] = bridged
            else:
                flags[j] = False

    def flag_repeats(
        self, fit: ExcerptFit, working: Flags, steps: Array, deviations: Array
    ) -> bool:
        """Flag frozen and clipped stretches of the `working` outputs; whether there are any."""
        outputs, repeating = self._signals[self._m :], np.zeros(self._starts[-1], dtype=bool)
        for y in outputs[working]:
            for a, b in stuck.long_runs(y):
                repeating[a:b] = True
        if 0 < repeating.mean() < MOSTLY:
            fit = fit_excerpt([piece for _, piece in self.moving_pieces(repeating)]) or fit
        frozen, clipped = self._flags["frozen"][self._m :], self._flags["clipped"][self._m :]
        for j in np.flatnonzero(working).tolist():
            sensor = steps[j], np.array([outputs[j].min(), outputs[j].max()]), deviations[j]
            found = [stuck.frozen_and_clipped(x, j, fit.model, *sensor) for x in self.records()]
            frozen[j], clipped[j] = np.hstack(found)
        return bool(frozen.any() or clipped.any())

    def take_out_spikes(self, fit: ExcerptFit, steps: Array, least_heights: Array) -> bool:
        """Flag and level the spikes that the model shows; whether there are any new ones."""
        model, flags = fit.model, self._flags["spike"][self._m :]
        errors = np.hstack([model.innovations(x)[:, model.past :] for x in fit.matrix.records])
        noise, known = spikes.usual_noise(errors, steps), flags.sum()
        is_step_test = _is_step_test(fit.matrix.records)
        for start, piece in self.moving_pieces():
            heights = spikes.spike_heights(piece, model, noise, least_heights, is_step_test)
            self._signals[self._m :, start : start + len(piece)] -= heights
            flags[:, start : start + len(piece)] |= heights != 0
        return bool(flags.sum() > known)

    def flag_false_starts(self, working: Flags) -> None:
        """Flag what the `working` sensors gave before they were ready, as after a restart."""
        for j in np.flatnonzero(working).tolist():
            for start, count in zip(
                self._starts, spikes.false_starts(self.records(), j), strict=False
            ):
                self._flags["spike"][self._m + j, start : start + count] = True

    def findings(self) -> list[Finding]:
        names, count = self._first.input_names + self._first.output_names, len(self._starts) - 1
        return [
            sample_finding(kind, names[j], part, k, count)
            for kind, flags in self._flags.items()
            for j in np.flatnonzero(flags.any(axis=1))
            for k, part in enumerate(
                self._split(flags[j] & (kind == "spike" or ~self._flags["spike"][j]))
            )
            if part.any()
        ]

    def _split(self, values: Array | Flags) -> list:
        return np.split(values, self._starts[1:-1], axis=-1)

    def _bridge(self, j: int, bad: Flags) -> None:
        self._signals[j] = spikes.bridged(self._signals[j], bad)
        self._flags["spike"][j] |= bad

    def _misfit(self, around: Flags) -> float:
        """The one-step model's negative log-likelihood, doubled, near the first flagged sample."""
        far = np.abs(np.arange(len(around)) - around.argmax()) > PIECES * PIECE // 2
        fit = fit_excerpt([piece for _, piece in self.moving_pieces(far)])
        if fit is None:
            return 0.0
        return float(
            fit.matrix.columns * np.log(np.diag(fit.model.noise) + np.finfo(float).tiny).sum()
        )
