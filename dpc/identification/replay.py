"""A model's simulation from the inputs alone, laid beside the records that it was fitted to."""

from typing import NamedTuple

import numpy as np

from dpc.common.arrays import Array, ones_where_zero
from dpc.data.findings import Finding, cut_flagged_samples, interpolate_flagged_samples
from dpc.data.trajectory import Trajectory
from dpc.identification.excerpt import even_excerpt
from dpc.identification.plant_model import PlantModel
from dpc.identification.responses import Responses

#: A plant is simulated only if it grows by less than this factor within a record.
MOST_GROWTH = 100.0


class Replay(NamedTuple):
    """One output of all records, end to end. NaN stands for a bad reading, and parts them."""

    measured: Array
    simulated: Array  # from the inputs; for an integrator, with its drift added
    with_loads: Array  # the same, with the fitted steps in the load
    load_times: list[float]  # the samples at which those begin

    def fit_of(self, simulation: Array) -> float:
        """Return 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) for a `simulation`; NaN if y is constant."""
        deviation = np.nanstd(self.measured)
        error = np.sqrt(np.nanmean((self.measured - simulation) ** 2))
        return float(100 * (1 - error / deviation)) if deviation else np.nan


def can_replay(model: PlantModel, records: list[Trajectory]) -> bool:
    """Say whether a simulation of `model` over `records` means anything: it must not run away."""
    if model.replays_whole_records:
        return True
    longest = max(map(len, even_excerpt(records)))
    return bool(longest * np.log(max(model.system.radius, 1)) < np.log(MOST_GROWTH))


def replay(
    model: PlantModel, records: list[Trajectory], left_out: tuple[Finding, ...]
) -> list[Replay]:
    """Simulate each output of `model` over whole `records`, whose bad readings are `left_out`.

    Each record's level and first state are fitted, and for an integrator also a steady drift.
    """
    if not model.replays_whole_records:
        records, left_out = even_excerpt(cut_flagged_samples(records, left_out) or records), ()
    measured = [record.outputs.copy() for record in records]
    names = records[0].output_names
    for finding in left_out:
        if finding.signal in names:
            measured[finding.experiment][names.index(finding.signal), finding.samples] = np.nan
    mended = interpolate_flagged_samples(records, left_out)
    responses = [model.responses(record, k) for k, record in enumerate(mended)]
    starts = np.cumsum([0, *(len(record) + 1 for record in records)])
    replays = []
    for j, of_output in enumerate(model.gains.integrates):
        integrates = bool(of_output.any())
        pairs = zip(measured, responses, strict=True)
        curves = np.hstack([_curves(y[j], parts[j], integrates) for y, parts in pairs])
        times = [
            start + load.dead_time
            for start, parts in zip(starts, responses, strict=False)
            for load in parts[j].loads
        ]
        replays.append(Replay(curves[0], curves[1], curves[2], times))
    return replays


def _curves(y: Array, responses: Responses, integrates: bool) -> Array:
    """Return the readings `y`, the simulation and that with load steps, each with a last NaN."""
    loads = sum((load.step_response(len(y)) for load in responses.loads), np.zeros(len(y)))
    drift = [np.arange(len(y))] if integrates else []
    unknown = np.vstack([np.ones(len(y)), *drift, responses.to_earlier])
    unknown /= ones_where_zero(np.linalg.norm(unknown, axis=1))[:, None]
    is_good = np.isfinite(y)
    target = (y - responses.to_inputs - loads)[is_good]
    weights = np.linalg.lstsq(unknown[:, is_good].T, target, rcond=1e-8)[0]
    with_loads = responses.to_inputs + loads + weights @ unknown
    simulated = with_loads if integrates else with_loads - loads
    return np.pad([y, simulated, with_loads], [(0, 0), (0, 1)], constant_values=np.nan)
