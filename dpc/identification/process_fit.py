"""Fitting lags and dead times to records, one output at a time, and judging that fit."""

from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, special

from dpc.common.arrays import Array, ones_where_zero
from dpc.common.progress import Progress
from dpc.data.trajectory import Trajectory
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.examined import ExaminedRecords
from dpc.identification.form_search import FormSearch
from dpc.identification.lags import LagPath
from dpc.identification.output_likelihood import OutputLikelihood
from dpc.identification.path_draws import draw_paths
from dpc.identification.process_model import ProcessModel
from dpc.identification.process_noise import ProcessNoise

#: A fit takes at most this many samples, which bounds its time.
MOST_SAMPLES = 4000
#: It takes them from at most this many records, since each brings nuisances of its own.
MOST_RECORDS = 6
#: A long record is thinned only as far as its outputs then take this many samples to change.
SAMPLES_TO_CHANGE = 20
#: The test for misfit compares the innovations with this many earlier samples of each input.
TESTED_AGES = 30
#: Lags explain a whole record if no innovation is beyond this many standard deviations.
OUTLIER_DEVIATIONS = 6.0


class OutputFit:
    """The best model of one output, and the figures that say how well it fits."""

    def __init__(self, likelihood: OutputLikelihood, is_at_rest: bool) -> None:
        search = FormSearch(likelihood, is_at_rest)
        self.best = search.best
        self._candidates = search.candidates
        self._likelihood = likelihood
        self._regression = likelihood.regression(self.best)
        self.paths = self.best.paths_with(self._regression.numerators)

    def draws(self, count: int, rng: np.random.Generator) -> list[tuple[LagPath, ...]]:
        """Return `count` other sets of paths to this output that fit the records about as well."""
        return draw_paths(self._likelihood, self.best, self._candidates, count, rng)

    def disturbance(self) -> Array:
        """Return the first record's output, less what its inputs and its first state caused."""
        return self._likelihood.disturbance(self.best)

    @cached_property
    def variance(self) -> float:
        """The variance of the best model's innovations, and at least that of the noise floor."""
        innovations = self._regression.innovations
        fitted = len(self._regression.regressors) + sum(len(path.shape) for path in self.paths)
        spare_samples = max(self._likelihood.samples - fitted, 1)
        return max(
            float(innovations @ innovations) / spare_samples, self._likelihood.noise_floor**2
        )

    @property
    def worst_innovation(self) -> float:
        """The size of the largest innovation, in standard deviations."""
        return float(np.abs(self._regression.innovations).max() / np.sqrt(self.variance))

    def misfit_p_value(self) -> float:
        """Return how often chance would let recent inputs explain as much of the innovations.

        A small value shows that the lags have missed some of the plant's dynamics.
        """
        likelihood, regression = self._likelihood, self._regression
        ages = min(TESTED_AGES, likelihood.samples // (6 * (likelihood.input_count + 1)))
        if ages == 0:
            return 1.0
        inputs = np.hstack([signal.lfilter(*self.best.whitening, u) for u in likelihood.inputs])
        inputs = inputs / ones_where_zero(inputs.std(axis=1))[:, None]
        signals = np.vstack([regression.innovations, inputs])
        earlier = sliding_window_view(signals, ages, axis=1)[:, :-1].transpose(0, 2, 1)
        without_inputs = np.vstack([earlier[0], regression.regressors[:, ages:]])
        with_inputs = np.vstack([without_inputs, *earlier[1:]])
        innovations = regression.innovations[ages:]
        before = _squared_residual(innovations, without_inputs)
        after = _squared_residual(innovations, with_inputs)
        tested = ages * len(inputs)
        spare_samples = max(len(innovations) - len(with_inputs), 1)
        variance = after / spare_samples + likelihood.noise_floor**2
        statistic = max(before - after, 0) / tested / variance
        return float(special.fdtrc(tested, spare_samples, statistic))


def _squared_residual(target: Array, regressors: Array) -> float:
    """Return the sum of squares that a least-squares fit on `regressors` leaves of `target`."""
    rows = regressors / ones_where_zero(np.linalg.norm(regressors, axis=1))[:, None]
    return float(np.sum((target - np.linalg.lstsq(rows.T, target, rcond=1e-9)[0] @ rows) ** 2))


class ProcessFit:
    """The fit of every output. The model is made apart, since its draws take time."""

    def __init__(
        self,
        records: list[Trajectory],
        initial_input: Array | None,
        instant_inputs: list[int],
        progress: Progress,
    ) -> None:
        """Fit `records`, before which the plant rested at any `initial_input`.

        The `instant_inputs` act within the sample. They are modelled as acting one sample later.
        """
        is_at_rest = initial_input is not None
        if instant_inputs:
            records = [_advance_inputs(record, instant_inputs) for record in records]
        self.thinning, self._records = _shorten_for_fit(records, keeps_start=is_at_rest)
        self.samples = sum(map(len, self._records))
        origins = [
            record.inputs[:, 0] if initial_input is None else initial_input
            for record in self._records
        ]
        self._first_origin = origins[0]
        pairs = zip(self._records, origins, strict=True)
        inputs = [record.inputs - origin[:, None] for record, origin in pairs]
        names = records[0].output_names
        self.outputs = []
        for j, name in enumerate(names):
            outputs = [record.outputs[j] for record in self._records]
            likelihood = OutputLikelihood(
                inputs, outputs, partial(progress.show, j, len(names), name)
            )
            self.outputs.append(OutputFit(likelihood, is_at_rest))

    @property
    def explains_every_sample(self) -> bool:
        """Whether no output has an innovation that is an outlier."""
        return all(output.worst_innovation < OUTLIER_DEVIATIONS for output in self.outputs)

    def model(self, examined: ExaminedRecords) -> ProcessModel:
        """Return the model of the `examined` records: the best paths, and seeded draws."""
        rng = np.random.default_rng(0)
        by_output = [output.draws(REVIEW_DRAWS, rng) for output in self.outputs]
        noise = ProcessNoise(
            whitening=np.array([output.best.whitening for output in self.outputs]),
            variances=np.array([output.variance for output in self.outputs]),
            step=1 / self.thinning,
        )
        return ProcessModel(
            examined,
            best=[output.paths for output in self.outputs],
            drawn=[list(paths) for paths in zip(*by_output, strict=True)],
            noise=noise,
            fitted_rest=self._rest(),
            sample_time=examined.records[0].dt,
        )

    def _rest(self) -> Array:
        """Return the inputs and then the outputs at which the fitted plant stands still.

        The inputs are the first record's means, moved as little as it takes to balance integrators.
        """
        record = self._records[0]
        gains = np.zeros((len(self.outputs), len(record.inputs)))
        slopes = np.zeros(gains.shape)
        for j, output in enumerate(self.outputs):
            for path in output.paths:
                table = slopes if path.form.integrates else gains
                table[j, path.input] += path.gain
        integrates = slopes.any(axis=1)
        second_half = slice(len(record) // 2, None)  # the record's start has died out by then
        disturbances = np.array([output.disturbance()[second_half] for output in self.outputs])
        drifts = np.polyfit(np.arange(disturbances.shape[1]), disturbances.T, 1)[0]
        u = record.inputs.mean(axis=1) - self._first_origin
        scale = ones_where_zero(record.inputs.std(axis=1))
        u -= scale * (np.linalg.pinv(slopes * scale) @ (slopes @ u + drifts * integrates))
        settled = record.outputs[:, 0] + disturbances.mean(axis=1) + gains @ u
        y = np.where(integrates, record.outputs.mean(axis=1), settled)
        return np.append(self._first_origin + u, y)


def _advance_inputs(record: Trajectory, inputs: list[int]) -> Trajectory:
    """Return `record` with these `inputs` moved one sample earlier, and without its last sample."""
    u = record.inputs.copy()
    u[inputs, :-1] = u[inputs, 1:]
    return record.with_values(u, record.outputs)[:-1]


def _shorten_for_fit(records: list[Trajectory], keeps_start: bool) -> tuple[int, list[Trajectory]]:
    """Bring `records` down to a size that is quick to fit; return the thinning factor, and them.

    The longest are kept and thinned. If that is not enough, each is cut to where its inputs move
    most, or to its beginning if the fit `keeps_start`.
    """
    records = sorted(records, key=len, reverse=True)[:MOST_RECORDS]
    # A scrap of a record teaches little, and may be too short to thin.
    records = [record for record in records if 10 * len(record) >= len(records[0])]
    factor = -(-sum(map(len, records)) // MOST_SAMPLES)
    while factor > 1 and _changes_within(records[0].outputs, SAMPLES_TO_CHANGE * factor):
        factor //= 2
    if factor > 1:
        records = [record.resample(factor) for record in records]
    samples = sum(map(len, records))
    shortened = []
    for record in records:
        length = MOST_SAMPLES * len(record) // samples
        first = 0 if keeps_start or length >= len(record) else _busiest_start(record, length)
        shortened.append(record[first : first + length] if length < len(record) else record)
    return factor, shortened


def _changes_within(outputs: Array, samples: int) -> bool:
    """Say whether any of the `outputs` moves by its whole deviation within this many `samples`."""
    gap = min(samples, outputs.shape[1] // 2)
    return bool(np.any((outputs[:, gap:] - outputs[:, :-gap]).std(axis=1) > outputs.std(axis=1)))


def _busiest_start(record: Trajectory, length: int) -> int:
    """Return where the stretch of `length` samples begins in which all inputs move most."""
    travel = np.abs(np.diff(record.inputs, prepend=record.inputs[:, :1])).cumsum(axis=1)
    shares = (travel[:, length:] - travel[:, :-length]) / ones_where_zero(travel[:, -1:])
    activity = np.sqrt(shares).sum(axis=0)
    return int(np.median(np.flatnonzero(activity >= 0.98 * activity.max())))
