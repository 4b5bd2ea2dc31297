"""The parameters that a loop visited, in simulations or in records of it."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from dpc.analysis.simulation import Simulation
from dpc.common.arrays import Array
from dpc.data.records import Data, as_records, require_alike
from dpc.data.trajectory import Trajectory
from dpc.errors import DataError
from dpc.layout import Layout, Signal

Runs: TypeAlias = Simulation | Data | Sequence[Simulation | Data]
#: Each signal, (channels, samples).
Series = dict[Signal, Array]


def visited_parameters(runs: Runs, layout: Layout, box: Array) -> Array:
    """(points, k). `box` holds the limits of the parameter, and so of the set points."""
    has_simulations = isinstance(runs, list | tuple) and any(
        isinstance(x, Simulation) for x in runs
    )
    each: list[Series] = []
    for run in runs if has_simulations else [runs]:  # type: ignore[union-attr]
        if isinstance(run, Simulation):
            each.append(_of_simulation(run, layout))
        else:
            each += [x for record in as_records(run) for x in _of_record(record, layout, box)]
    lead = -min((x.sample for x in layout.entries), default=0)
    points = [
        [own[x.signal][x.channel, lead + x.sample :][:count] for x in layout.entries]
        for own in each
        if (count := own[Signal.INPUT].shape[1] - lead) > 0
    ]
    if not points:
        raise DataError(f"around needs a run of more than {lead} samples, to fill a window.")
    return np.hstack(points).T


def _of_simulation(run: Simulation, layout: Layout) -> Series:
    require_alike(run.run.record, "around", layout.input_names, layout.output_names, layout.dt)
    if any(len(run.known.get(x, ())) < len(layout.places(x)) for x in layout.ports):
        raise DataError("around was simulated with other measurements than this controller has.")
    rested = (0, 0), (layout.past or 1, 0)
    return {signal: np.pad(x, rested, "edge") for signal, x in run.known.items()}


def _of_record(record: Trajectory, layout: Layout, box: Array) -> list[Series]:
    """A record holds no set points, so each sample is taken with every extreme one."""
    if layout.past is None:
        raise DataError("A record holds no states; give around a simulation, or set past.")
    require_alike(record, "around", layout.recorded_inputs, layout.output_names, layout.dt)
    u, y = record.inputs, record.outputs
    known = {
        Signal.INPUT: u[layout.commanded],
        Signal.DISTURBANCE: u[list(layout.disturbance_places)],
        Signal.MEASURED: y[layout.measured],
    }
    ends = np.array([y.min(axis=1), y.max(axis=1)])
    if not (places := layout.places_at(Signal.REFERENCE)):
        return [known]
    ends = np.where(np.isfinite(box[:, places]), box[:, places], ends)
    corners = np.array([*product(*map(set, ends.T))])
    return [known | {Signal.REFERENCE: x[:, None] + 0 * y} for x in corners]
