"""A closed loop with its bounds, sample by sample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.plants import Plant, direct_term_error
from dpc.common.arrays import Array, as_channels, as_count, as_floats, as_sides, require_finite
from dpc.errors import DataError
from dpc.layout import BOUNDS, Layout, Policy, Signal
from dpc.loop.pid import PIDLoop, SampledPID
from dpc.loop.receding import RecedingHorizon
from dpc.loop.stepping import Fallback

#: Where no series sets its length, a run lasts this many horizons.
DEFAULT_RUN_HORIZONS = 5
#: The fewest samples of such a run.
LEAST_DEFAULT_STEPS = 100
#: The most samples of any run, which keeps about a kilobyte for each.
MOST_STEPS = 10**7


class Scenario(NamedTuple):
    """The signals that drive a simulated loop from outside; each is (channels, steps)."""

    reference: Array
    disturbance: Array
    load: Array
    noise: Array  # on what is measured
    #: Other arguments of `step`, by name; bounds are (2, channels, steps).
    settings: Mapping[str, Array] = {}
    known_ahead: int = 1  # for how many samples the controller is told what is coming

    def preview(self, series: Array, k: int) -> Array:
        """Return the `known_ahead` samples of `series` that the controller sees at sample `k`.

        The last value of the series stays. If all of them are equal, only one is returned.
        """
        coming = series.take(range(k, k + self.known_ahead), axis=-1, mode="clip")
        if self.known_ahead == 1:
            return coming[..., 0]
        # A set point is given up for the whole horizon or not, so a preview ends at such a change.
        is_alike = np.logical_and.accumulate(np.isnan(coming) == np.isnan(coming[..., :1]), axis=-1)
        last_alike = np.minimum(np.arange(self.known_ahead), is_alike.sum(axis=-1)[..., None] - 1)
        coming = np.take_along_axis(coming, last_alike, axis=-1)
        is_constant = np.array_equal(coming[..., 1:], coming[..., :-1], equal_nan=True)
        return coming[..., 0] if is_constant else coming


class Trace(NamedTuple):
    """The inputs, outputs and controller's statuses of a simulated run, sample by sample."""

    inputs: Array
    outputs: Array
    statuses: tuple[str, ...]
    #: Each signal as the controller knew it, (channels, `lead` + steps). It rested before the run.
    known: dict[Signal, Array]
    lead: int

    def evaluate_rows(self, rows: Array, layout: Layout) -> Array:
        """Return ``rows @ (θ, 1)`` at each sample of the run, (rows, steps).

        θ is the controller's parameter at that sample, in the order of `layout`.
        """
        steps = self.inputs.shape[1]
        total = rows[:, -1:].repeat(steps, axis=1)
        for column, entry in zip(rows.T, layout.entries, strict=False):
            values = self.known[entry.signal][entry.channel, self.lead + entry.sample :]
            total += np.outer(column, values[:steps])
        return total


def make_scenario(
    layout: Layout,
    plant: Plant,
    reference: ArrayLike,
    noise: ArrayLike | None,
    steps: int | None,
    disturbance: ArrayLike | None = None,
    load: ArrayLike | None = None,
    seed: int = 0,
    **settings: Any,
) -> Scenario:
    """Check the arguments of `simulate`, and return them as series of one length.

    The sensors' noise is drawn here, from `seed`. `settings` are bounds, prices and manual inputs.
    """
    setting_series = {
        name: _setting_as_series(value, name, layout)
        for name, value in settings.items()
        if value is not None
    }
    disturbances = plant.inputs[list(layout.disturbance_places), None]
    if disturbance is not None:
        layout.check_disturbance(disturbance)
        disturbances = as_series(disturbance, layout.disturbances, "disturbance")
    set_points = as_series(reference, layout.outputs, "reference").copy()
    set_points[list(layout.unweighted)] = 0.0
    # NaN may give a set point up, which is for the controller to allow.
    require_finite(np.where(np.isnan(set_points), 0, set_points), "reference")
    require_finite(disturbances, "disturbance")
    loads = require_finite(as_series(0 if load is None else load, layout.inputs, "load"), "load")
    if not layout.places(Signal.REFERENCE):
        _require_fixed_set_point(set_points, layout)

    if steps is None:
        all_series = set_points, disturbances, loads, *setting_series.values()
        steps = max(series.shape[-1] for series in all_series)
        if steps == 1:
            steps = max(DEFAULT_RUN_HORIZONS * layout.steps, LEAST_DEFAULT_STEPS)
    else:
        steps = as_count(steps, "steps", 2, MOST_STEPS)
    sensors = len(layout.measured) if layout.past else layout.xi_size
    deviations = as_channels(0 if noise is None else noise, sensors, "noise")
    if np.any(deviations < 0):
        raise DataError(f"noise is a standard deviation, and cannot be negative: {deviations}.")
    return Scenario(
        reference=_with_length(set_points, steps),
        disturbance=_with_length(disturbances, steps),
        load=_with_length(loads, steps),
        noise=np.random.default_rng(seed).normal(0, deviations, (steps, sensors)).T,
        settings={name: _with_length(series, steps) for name, series in setting_series.items()},
    )


def _require_fixed_set_point(set_points: Array, layout: Layout) -> None:
    """Raise unless the series `set_points` stays at the value that a law was computed for."""
    fixed = np.array(layout.fixed_reference or np.zeros(len(set_points)))[layout.weighted, None]
    if not np.allclose(set_points[layout.weighted], fixed, rtol=1e-12, atol=0):
        raise DataError(
            f"This law was computed for the set point {fixed.ravel()}. Give that as reference, or "
            "compute it with reference_bounds."
        )


def _with_length(series: Array, steps: int) -> Array:
    """Return `series` cut to `steps` samples, or lengthened by repeating its last."""
    return series.take(np.arange(steps), axis=-1, mode="clip")


def _setting_as_series(value: Any, name: str, layout: Layout) -> Array:
    """Return `value`, the argument `name` of `simulate`, as a series (channels, samples).

    Bounds give their lower and their upper side, (2, channels, samples).
    """
    channels = layout.outputs if name == Signal.Y_BOUNDS else layout.inputs
    if name not in BOUNDS:
        return as_series(value, channels, name)
    sides = [as_series(side, channels, name) for side in as_sides(value, name)]
    steps = max(side.shape[1] for side in sides)
    return np.array([_with_length(side, steps) for side in sides])


def as_series(value: ArrayLike, channels: int, name: str) -> Array:
    """Return `value` as a series (channels, samples); raise, naming it `name`, if it cannot be one.

    It may be one value for all `channels`, one for each, or a series with time on either axis.
    """
    given = as_floats(value, name)
    if given.ndim < 2 and channels == 1:
        given = given.reshape(1, -1)
    elif given.shape in ((), (1,), (channels,)):
        given = np.resize(given, (channels, 1))
    if given.ndim == 2 and channels in given.shape and given.size:
        return given if len(given) == channels else given.T
    raise DataError(
        f"{name} has shape {given.shape}; it must be one value, one for each of {channels} "
        f"channels, or a series of shape ({channels}, steps)."
    )


def run_loop(
    policy: Policy | SampledPID,
    layout: Layout,
    plant: Plant,
    scenario: Scenario,
    fallback: Fallback,
) -> Trace:
    """Simulate `policy` in closed loop with `plant` through `scenario`, starting from rest.

    `fallback` says what is applied at a sample where no input meets the bounds.
    """
    x = plant.state
    applied = plant.inputs[layout.commanded]
    takes_current_output = layout.current_output
    present_signals = {entry.signal for entry in layout.entries if entry.sample >= 0}

    def read_outputs(k: int, inputs: Array) -> Array:
        """Return the plant's outputs at sample `k`, in its present state and with `inputs`."""
        return _require_finite_result(plant.read(k, x, inputs), k)

    def preview_if_taken(signal: Signal, series: Array, k: int) -> Array | None:
        """Return what the controller sees of `series` at `k`; None if it takes no `signal`."""
        return scenario.preview(series, k) if signal in present_signals else None

    resting_outputs = read_outputs(0, plant.inputs)
    resting_disturbances = plant.inputs[list(layout.disturbance_places)]
    resting = layout.levels_at(applied, resting_outputs, resting_disturbances)
    loop = _loop_at_rest(policy, layout, plant.inputs, resting_outputs, fallback)

    rows = []
    steps = scenario.load.shape[1]
    for k in range(steps):
        d = scenario.disturbance[:, k]
        noise = scenario.noise[:, k]
        early_reading = None
        if takes_current_output:
            early_reading = read_outputs(k, layout.all_inputs(applied, d))[layout.measured] + noise
        settings: dict[str, Any] = {
            name: series[:, k] if name == "manual" else scenario.preview(series, k)
            for name, series in scenario.settings.items()
        }
        u = loop.next_input(
            preview_if_taken(Signal.REFERENCE, scenario.reference, k),
            None if layout.past else x + noise,
            preview_if_taken(Signal.DISTURBANCE, scenario.disturbance, k),
            early_reading,
            **settings,
        )
        applied = u + scenario.load[:, k]
        y = read_outputs(k, layout.all_inputs(applied, d))
        reading = y[layout.measured] + noise if layout.past else None
        if early_reading is not None and np.any(reading != early_reading):
            raise direct_term_error()
        rows.append((u, y, reading if layout.past else x + noise, loop.status))
        loop.update(u, reading, d if len(d) else None)
        if k + 1 < steps:
            x = _require_finite_result(plant.move(k, x, layout.all_inputs(applied, d)), k + 1)

    inputs, outputs, readings, statuses = zip(*rows, strict=True)
    from_outside = np.transpose(readings), scenario.reference, scenario.disturbance
    in_run = {Signal.INPUT: np.transpose(inputs)}
    in_run.update(zip(layout.ports, from_outside, strict=True))
    lead = layout.past or 1
    known = {
        signal: np.hstack([resting[signal][:, None].repeat(lead, axis=1), values])
        for signal, values in in_run.items()
    }
    return Trace(in_run[Signal.INPUT], np.transpose(outputs), statuses, known, lead)


def _loop_at_rest(
    policy: Policy | SampledPID, layout: Layout, inputs: Array, outputs: Array, fallback: Fallback
) -> Any:
    """Return a running loop of `policy` whose plant has rested at these `inputs` and `outputs`."""
    if isinstance(policy, SampledPID):
        return PIDLoop(policy, inputs[layout.commanded][0], outputs[0])
    if not layout.past:
        return RecedingHorizon(policy, None, inputs[layout.commanded], fallback)
    past_inputs = np.tile(inputs, layout.past)
    past_outputs = np.tile(outputs[layout.measured], layout.past)
    return RecedingHorizon(policy, np.concatenate([past_inputs, past_outputs]), None, fallback)


def _require_finite_result(values: ArrayLike, sample: int) -> Array:
    """Return the `values` that a plant gave at `sample` as a vector; raise if one is not finite."""
    try:
        return require_finite(np.ravel(as_floats(values, "plant")), "It")
    except DataError:
        raise DataError(
            f"plant gave NaN or infinity at sample {sample}. Check its equations over the inputs' "
            "whole range; or the loop has run away, which review(plant) would show."
        ) from None
