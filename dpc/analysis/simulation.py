"""The result of a simulation, and plots that compare runs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dpc.analysis.run_plots import Run, draw_runs
from dpc.common.arrays import Array
from dpc.data.records import Data, as_records
from dpc.errors import DataError
from dpc.geometry.bounds import BoundsLike
from dpc.layout import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`: the signals of a closed-loop run, its cost and its statuses.

    Attributes
    ----------
    inputs : (m, steps) ndarray
        The inputs as commanded, without any load.
    outputs : (p, steps) ndarray
        The plant's true outputs, without the sensors' noise.
    time : (steps,) ndarray
    cost : float
        The controller's cost of each sample, with any prices, summed. NaN for a law or a PID.
    violation : float
        The most by which an output passed `y_bounds`; NaN for a law or a PID.
    statuses : tuple of str
        `RecedingHorizon.status` at each sample.

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> run = dpc.simulate(controller, reference=5, steps=60)
    >>> run.inputs.shape, run.inputs.max().round(3).item()
    ((1, 60), 2.0)
    """

    inputs: Array = field(repr=False)
    outputs: Array = field(repr=False)
    time: Array = field(repr=False)
    cost: float
    violation: float
    statuses: tuple[str, ...] = field(repr=False)
    run: Run = field(repr=False)  # what is drawn
    #: The signals as the controller knew them, from before the run on.
    known: Mapping[Signal, Array] = field(default_factory=dict, repr=False)

    def plot(self, ax: "Iterable[Axes] | None" = None) -> "list[Axes]":
        """Plot each output and then each input, with the set points and the bounds."""
        return draw_runs({"": self.run}, ax)


def plot_closed_loop(
    data: Data | Simulation | Mapping[str, Data | Simulation],
    reference: ArrayLike | None = None,
    u_bounds: BoundsLike = None,
    y_bounds: BoundsLike = None,
    ax: "Iterable[Axes] | None" = None,
) -> "list[Axes]":
    """Plot each output and then each input of a run on separate axes, and return the axes.

    Parameters
    ----------
    data : Simulation, Trajectory or (u, y); or a dict of them
        The runs of a dict are drawn over each other, with its keys in the legend.
    reference : (p,) or (p, samples) array_like, optional
    u_bounds, y_bounds : bounds, optional
        Limits on single channels are drawn. All three are by default those of the first run.
    ax : sequence of p + m axes, optional

    Examples
    --------
    >>> import control, dpc
    >>> plant = control.tf(0.1, [1, -0.9], 1)
    >>> controller = dpc.MPCController(10, 1, R_rate=1, u_bounds=(-2, 2)).fit(plant)
    >>> controllers = {"bold": controller, "gentle": controller.replace(R_rate=20)}
    >>> runs = {name: dpc.simulate(x, reference=1) for name, x in controllers.items()}
    >>> len(dpc.plot_closed_loop(runs))
    2
    """
    named = data if isinstance(data, Mapping) else {"": data}
    if not named:
        raise DataError("plot_closed_loop got no runs.")
    runs = {str(name): _as_run(run) for name, run in named.items()}
    name, first = next(iter(runs.items()))
    given: dict[str, Any] = {"reference": reference, "u_bounds": u_bounds, "y_bounds": y_bounds}
    given = {key: value for key, value in given.items() if value is not None}
    changing = {key: bounds for key, bounds in first.changing.items() if key not in given}
    runs[name] = first._replace(**given, changing=changing)
    return draw_runs(runs, ax)


def _as_run(data: Any) -> Run:
    """Return `data`, a simulation or a single record, as a `Run` to plot; raise for several."""
    if isinstance(data, Simulation):
        return data.run
    records = as_records(data)
    if len(records) > 1:
        raise DataError(
            f"plot_closed_loop shows one run, and got {len(records)}. To compare runs, pass a dict."
        )
    return Run(records[0])
