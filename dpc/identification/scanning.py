"""Scans for what a model lacks: a path, a resonance or a load step, at every dead time at once.

A fit only moves downhill, and cannot leap to a distant dead time. A scan finds where to start it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, signal

from dpc.common.arrays import Array, ones_where_zero
from dpc.identification.lags import LONGEST_DEAD_TIME_SHARE, Form, LagPath, path_with_lags
from dpc.identification.output_likelihood import OutputLikelihood
from dpc.identification.output_model import NO_INPUT, LoadStep, OutputModel

#: A load that takes a way of its own is tried with this many lags.
LOAD_LAGS = 4
#: A load step leaves at least this many samples before and after it.
LOAD_MARGIN = 5
#: With several inputs, a dead time is sought within this share of the record. A later effect would
#: more likely be that of another input, or chance.
LATEST_COUPLING_SHARE = 0.3
#: A resonance is tried with each of these dampings.
RESONANCE_DAMPINGS = 0.05, 0.25
#: Resonances are sought at angles that lie this factor apart.
ANGLE_RATIO = 1.2
#: A term is worth a fit if a scan promises this saving. It needs more, but the fit adds to it.
LEAST_SAVING = 8.0


class Scan:
    """What a `model` leaves unexplained, and which further term would explain most of it.

    A saving is the amount by which such a term would lower the criterion, before its penalties.
    """

    def __init__(self, likelihood: OutputLikelihood, model: OutputModel) -> None:
        self._likelihood = likelihood
        self._model = model
        regression = likelihood.regression(model)
        sizes = ones_where_zero(np.linalg.norm(regression.regressors, axis=1))
        basis = linalg.orth((regression.regressors / sizes[:, None]).T, 1e-7).T
        unexplained = regression.innovations - basis.T @ (basis @ regression.innovations)
        self._saving_per_square = likelihood.samples / (regression.residuals @ regression.residuals)
        self._size = fft.next_fast_len(2 * likelihood.longest_record, real=True)
        ends = np.cumsum([len(y) for y in likelihood.outputs])
        parts = np.hsplit(np.vstack([unexplained, basis]), ends[:-1])
        self._spectra = [fft.rfft(part, self._size) for part in parts]

    def simplest_path(
        self, source: int, integrates: bool, reach: float = LONGEST_DEAD_TIME_SHARE
    ) -> tuple[LagPath | None, float]:
        """Return the best plain path of lags or one integrator from `source`, and its saving.

        Its dead time is at most the share `reach` of the record. None says that nothing is saved.
        """
        longest = self._likelihood.longest_record
        lags = np.geomspace(0.5, 2 * longest, int(2 * np.log(4 * longest)))
        bank = [[]] if integrates else [[lag] for lag in lags]
        if self._model.paths and not integrates:  # a coupling passes through more lags than one
            bank += [[lag, lag / 2] for lag in lags[len(lags) // 2 :]]
        return self._best_path([path_with_lags(source, 0, lag, integrates) for lag in bank], reach)

    def ringing(self, present: LagPath) -> LagPath | None:
        """Return the best resonance beside the `present` path, if that is worth a fit."""
        longest = self._likelihood.longest_record
        slowest = max(4 * np.pi / longest, 0.5 / (present.response_time + 5))
        count = int(np.log(2 / slowest) / np.log(ANGLE_RATIO)) + 1
        bank = [
            LagPath(
                present.input, Form(2, has_zero=True), np.array([0, -np.log(angle), np.log(0.1)])
            )
            for angle in np.geomspace(slowest, 2, max(count, 1))
        ]
        path, saving = self._best_path(bank, min((present.dead_time + 10) / longest, 1))
        return path if saving > 2 * LEAST_SAVING else None

    def resonant_path(self, present: LagPath, ringing: LagPath) -> LagPath | None:
        """Return the best path that swings like `ringing`, behind the `present` one's main lag."""
        lag = [] if present.form.integrates else [max(present.lags, default=present.response_time)]
        form = Form(2 + len(lag), present.form.integrates)
        bank = [
            LagPath(present.input, form, np.array([0, ringing.shape[1], *np.log([damping, *lag])]))
            for damping in RESONANCE_DAMPINGS
        ]
        return self._best_path(bank, LONGEST_DEAD_TIME_SHARE)[0]

    def load_step(self) -> tuple[LoadStep | None, float]:
        """Return the best load step, and its saving. It may enter beside any input, or not."""
        longest = self._likelihood.longest_record
        bank = [path.delayed_to(0) for path in self._model.paths]
        lags = np.geomspace(0.3, max(longest / 10, 1), LOAD_LAGS)
        bank += [path_with_lags(NO_INPUT, 0, [lag]) for lag in lags]
        best: LoadStep | None = None
        best_saving = 0.0
        for record, y in enumerate(self._likelihood.outputs):
            steps = np.array([_main_step(path, len(y)) for path in bank])
            savings = self._savings({record: steps}, max(len(y) - LOAD_MARGIN, 1))
            savings[:, :LOAD_MARGIN] = 0
            kind, time = np.unravel_index(savings.argmax(), savings.shape)
            if savings.max() > best_saving:
                best = LoadStep(record, bank[kind].delayed_to(float(time)))
                best_saving = savings.max()
        return best, best_saving

    def _best_path(self, bank: Sequence[LagPath], reach: float) -> tuple[LagPath | None, float]:
        """Return the path of the `bank` that saves most, with its dead time, and that saving."""
        source = bank[0].input
        stems = self._likelihood.stems(source, self._model.valve_of(source))
        responses = {
            record: np.array([path.unit_responses(stem)[-1] for path in bank])
            for record, stem in enumerate(stems)
        }
        if self._likelihood.input_count > 1:
            reach = min(reach, LATEST_COUPLING_SHARE)
        savings = self._savings(responses, int(reach * self._likelihood.longest_record) + 1)
        known = self._likelihood.knowledge
        if (dead_time := known.of_input(source).dead_time) is not None:
            savings *= np.arange(savings.shape[1]) == min(
                dead_time // known.dt, savings.shape[1] - 1
            )
        kind, delay = np.unravel_index(savings.argmax(), savings.shape)
        if not savings.max() > 0:
            return None, 0.0
        return bank[int(kind)].delayed_to(float(delay)), float(savings.max())

    def _savings(self, responses: dict[int, Array], dead_times: int) -> Array:
        """Return the saving of each row of the `responses` in the records, with each dead time."""
        products = np.zeros(
            (len(next(iter(responses.values()))), len(self._spectra[0]), dead_times)
        )
        energy = np.zeros((len(products), dead_times))
        for record, raw in responses.items():
            whitened = signal.lfilter(*self._model.whitening, raw)
            spectra = fft.rfft(whitened, self._size).conj()
            count = min(dead_times, raw.shape[1])
            correlations = fft.irfft(spectra[:, None] * self._spectra[record], self._size)
            products[..., :count] += correlations[..., :count]
            energy[:, :count] += np.cumsum(whitened**2, axis=1)[:, ::-1][:, :count]
        new_energy = (energy - np.sum(products[:, 1:] ** 2, axis=1)).clip(0)
        squares = products[:, 0] ** 2 / (new_energy + 1e-9 * energy[:, :1] + 1e-300)
        return self._saving_per_square * squares


def _main_step(path: LagPath, samples: int) -> Array:
    """Return the step response of `path`, with its zero if that has been fitted."""
    is_complete = len(path.numerator) == 1 + path.form.has_zero
    return path.step_response(samples) if is_complete else path.unit_steps(samples)[0]
