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
    """Return the controller's parameter at each sample of the `runs`, (points, entries).

    `box` holds the parameter's lower and upper limits. A record has no set points, so it is taken
    with the extreme ones in `box`.
    """
    has_simulations = isinstance(runs, list | tuple) and any(
        isinstance(run, Simulation) for run in runs
    )
    all_series: list[Series] = []
    for run in runs if has_simulations else [runs]:  # type: ignore[union-attr]
        if isinstance(run, Simulation):
            all_series.append(_series_of_simulation(run, layout))
        else:
            for record in as_records(run):
                all_series += _series_of_record(record, layout, box)
    lead = -min((entry.sample for entry in layout.entries), default=0)
    points = []
    for series in all_series:
        count = series[Signal.INPUT].shape[1] - lead
        if count > 0:
            points.append(
                [
                    series[entry.signal][entry.channel, lead + entry.sample :][:count]
                    for entry in layout.entries
                ]
            )
    if not points:
        raise DataError(f"around needs a run of more than {lead} samples, to fill a window.")
    return np.hstack(points).T


def _series_of_simulation(run: Simulation, layout: Layout) -> Series:
    """Return the signals that the controller saw in `run`, after a window's length of rest.

    Raise if they are not the signals of `layout`.
    """
    require_alike(run.run.record, "around", layout.input_names, layout.output_names, layout.dt)
    if any(len(run.known.get(port, ())) < len(layout.places(port)) for port in layout.ports):
        raise DataError("around was simulated with other measurements than this controller has.")
    padding = (0, 0), (layout.past or 1, 0)
    return {signal: np.pad(values, padding, "edge") for signal, values in run.known.items()}


def _series_of_record(record: Trajectory, layout: Layout, box: Array) -> list[Series]:
    """Return the signals of `record`, once for each extreme combination of constant set points.

    Their extremes are the parameter's limits in `box`, or the outputs' range where it is infinite.
    """
    if layout.past is None:
        raise DataError("A record holds no states; give around a simulation, or set past.")
    require_alike(record, "around", layout.recorded_inputs, layout.output_names, layout.dt)
    u, y = record.inputs, record.outputs
    series = {
        Signal.INPUT: u[layout.commanded],
        Signal.DISTURBANCE: u[list(layout.disturbance_places)],
        Signal.MEASURED: y[layout.measured],
    }
    places = layout.places_at(Signal.REFERENCE)
    if not places:
        return [series]
    output_range = np.array([y.min(axis=1), y.max(axis=1)])
    extremes = np.where(np.isfinite(box[:, places]), box[:, places], output_range)
    corners = np.array(list(product(*map(set, extremes.T))))
    return [series | {Signal.REFERENCE: corner[:, None] + 0 * y} for corner in corners]
