"""Fitting lags and dead times to records, one output at a time."""

from dataclasses import replace
from functools import partial

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.common.progress import Progress
from dpc.identification.arx_draws import REVIEW_DRAWS
from dpc.identification.examined import ExaminedRecords
from dpc.identification.fitted_records import Piece, shorten_for_fit
from dpc.identification.knowledge import Given
from dpc.identification.old_controller import OldController
from dpc.identification.output_fit import OutputFit
from dpc.identification.output_likelihood import OutputLikelihood
from dpc.identification.output_model import LoadStep
from dpc.identification.process_model import ProcessModel
from dpc.identification.process_noise import ProcessNoise

#: Lags explain a whole record if no innovation is beyond this many standard deviations.
OUTLIER_DEVIATIONS = 6.0


class ProcessFit:
    """The fit of every output. The model is made apart, since its draws take time."""

    def __init__(
        self,
        pieces: list[Piece],
        given: Given,
        instant_inputs: list[int],
        has_feedback: bool,
        progress: Progress,
    ) -> None:
        """Fit `pieces`, with what the user has `given` beside them.

        The `instant_inputs` act within the sample. They are modelled as acting one sample later.
        `has_feedback` says that the inputs may have answered the outputs.
        """
        self._given = given
        initial_input = given.initial_input
        is_at_rest = initial_input is not None
        if instant_inputs:
            pieces = [_advance_inputs(piece, instant_inputs) for piece in pieces]
        self._pieces, self.thinning, averaged_noise = shorten_for_fit(
            pieces, keeps_start=is_at_rest, has_feedback=has_feedback
        )
        records = [piece.record for piece in self._pieces]
        self.samples = sum(map(len, records))
        origins = [
            record.inputs[:, 0] if initial_input is None else initial_input for record in records
        ]
        self._first_origin = origins[0]
        pairs = zip(records, origins, strict=True)
        inputs = [record.inputs - origin[:, None] for record, origin in pairs]
        old_controller = OldController.from_record(records[0])
        names = records[0].output_names
        fitted_dt = (pieces[0].record.dt or 1) * self.thinning
        self.outputs = []
        for j, name in enumerate(names):
            likelihood_with = partial(
                OutputLikelihood,
                inputs,
                [record.outputs[j] for record in records],
                averaged_noise=averaged_noise[j],
                old_controller=old_controller,
                on_fit=partial(progress.show, j, len(names), name),
            )
            known = replace(given.of_output(j), dt=fitted_dt)
            self.outputs.append(OutputFit.from_knowledge(likelihood_with, known, is_at_rest))

    @property
    def explains_every_sample(self) -> bool:
        """Whether no output has an innovation that is an outlier."""
        return all(output.worst_innovation < OUTLIER_DEVIATIONS for output in self.outputs)

    @property
    def quickest_response(self) -> float:
        """About how many of the records' samples the lags of the quickest effect take."""
        times = (path.response_time for output in self.outputs for path in output.paths)
        return self.thinning * min(times, default=0.0)

    def model(self, examined: ExaminedRecords) -> ProcessModel:
        """Return the model of the `examined` records: the best paths, and seeded draws."""
        is_whole = all(piece.start == 0 for piece in self._pieces)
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
            loads=tuple(map(self._loads, self.outputs)),
            valves=tuple(output.best.valves for output in self.outputs),
            given=self._given,
            rests_at_first=tuple(
                output.best.starts_at_rest and is_whole for output in self.outputs
            ),
        )

    def _loads(self, output: OutputFit) -> tuple[LoadStep, ...]:
        """Return the load steps of one `output`, in the user's records and in their samples."""
        loads = []
        for load, path in zip(output.best.loads, output.load_paths, strict=True):
            piece = self._pieces[load.record]
            path = path.in_samples_of(1 / self.thinning)
            loads.append(LoadStep(piece.experiment, path.delayed_to(piece.start + path.dead_time)))
        return tuple(sorted(loads, key=lambda load: (load.record, load.path.dead_time)))

    def _rest(self) -> Array:
        """Return the inputs and then the outputs at which the fitted plant stands still.

        The inputs are the first record's means, moved as little as it takes to balance integrators,
        and to keep the other outputs within the range that they were seen in.
        """
        record = self._pieces[0].record
        gains = np.zeros((len(self.outputs), len(record.inputs)))
        for j, output in enumerate(self.outputs):
            for path in output.paths:
                gains[j, path.input] += path.gain
        integrates = np.array([any(p.form.integrates for p in out.paths) for out in self.outputs])
        second_half = slice(len(record) // 2, None)  # the record's start has died out by then
        disturbances = np.array([output.disturbance()[second_half] for output in self.outputs])
        drifts = np.polyfit(np.arange(disturbances.shape[1]), disturbances.T, 1)[0]
        levels = record.outputs[:, 0] + disturbances.mean(axis=1)
        u = record.inputs.mean(axis=1) - self._first_origin
        scale = ones_where_zero(record.inputs.std(axis=1))
        lowest, highest = record.outputs.min(axis=1), record.outputs.max(axis=1)
        is_bound = integrates.copy()
        for _ in range(len(self.outputs) + 1):  # each round may bind a further output
            settled = levels + gains @ u
            missing = np.where(
                integrates, -drifts - gains @ u, settled.clip(lowest, highest) - settled
            )
            is_bound |= missing != 0
            sizes = ones_where_zero(np.linalg.norm(gains * scale, axis=1))[is_bound]
            u += scale * (
                np.linalg.pinv(gains[is_bound] * scale / sizes[:, None], 1e-3)
                @ (missing[is_bound] / sizes)
            )
        settled = (levels + gains @ u).clip(lowest, highest)
        y = np.where(integrates, record.outputs.mean(axis=1), settled)
        return np.append(self._first_origin + u, y)


def _advance_inputs(piece: Piece, inputs: list[int]) -> Piece:
    """Return `piece` with these `inputs` moved one sample earlier, and without its last sample."""
    u = piece.record.inputs.copy()
    u[inputs, :-1] = u[inputs, 1:]
    return piece._replace(record=piece.record.with_values(u, piece.record.outputs)[:-1])
