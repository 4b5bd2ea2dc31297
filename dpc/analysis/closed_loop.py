"""A closed loop with its bounds, sample by sample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpc.analysis.plants import Plant, direct_term_error
from dpc.common.arrays import Array, as_channels, as_count, as_floats, as_sides, require_finite
from dpc.errors import DataError
from dpc.layout import BOUNDS, Layout, Policy, Signal
from dpc.loop.receding import RecedingHorizon
from dpc.loop.stepping import Fallback

#: Where no series sets the length, a run lasts so many horizons, and at least so many samples.
HORIZONS, LEAST_STEPS = 5, 100
#: A run keeps about a kilobyte for each sample, and so has at most so many.
MOST_STEPS = 10**7


class Scenario(NamedTuple):
    """What happens to a loop; each is (channels, steps)."""

    reference: Array
    disturbance: Array
    load: Array
    noise: Array  # on what is measured
    #: Other arguments of `step`, by name; bounds are (2, channels, steps).
    settings: Mapping[str, Array] = {}
    known_ahead: int = 1  # for how many samples the controller is told what is coming

    def told(self, series: Array, k: int) -> Array:
        """What the controller is told of a series at sample k; its last value stays."""
        coming = series.take(range(k, k + self.known_ahead), axis=-1, mode="clip")
        return coming if np.any(coming[..., 1:] != coming[..., :-1]) else coming[..., 0]


class Trace(NamedTuple):
    """What came of a scenario."""

    inputs: Array
    outputs: Array
    statuses: tuple[str, ...]
    #: Each signal as the controller knew it, (channels, `lead` + steps). It rested before the run.
    known: dict[Signal, Array]
    lead: int

    def applied(self, rows: Array, layout: Layout) -> Array:
        """`rows`, which are over (θ, 1), at the parameter of each sample; (rows, steps)."""
        steps = self.inputs.shape[1]
        total = rows[:, -1:].repeat(steps, axis=1)
        for column, (signal, channel, sample, _) in zip(rows.T, layout.entries, strict=False):
            total += np.outer(column, self.known[signal][channel, self.lead + sample :][:steps])
        return total


def scenario_of(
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
    """From the arguments of `simulate`."""
    given = {name: _setting(x, name, layout) for name, x in settings.items() if x is not None}
    usual = plant.inputs[list(layout.disturbance_places), None]
    if disturbance is not None:
        layout.check_disturbance(disturbance)
        usual = as_series(disturbance, layout.disturbances, "disturbance")
    r = as_series(reference, layout.outputs, "reference").copy()
    r[list(layout.unweighted)] = 0.0
    series = [
        require_finite(r, "reference"),
        require_finite(usual, "disturbance"),
        require_finite(as_series(0 if load is None else load, layout.inputs, "load"), "load"),
    ]
    fixed = np.array(layout.fixed_reference or np.zeros(len(r)))[layout.weighted, None]
    if not layout.places(Signal.REFERENCE) and not np.allclose(r[layout.weighted], fixed, 1e-12, 0):
        raise DataError(
            f"This law was computed for the set point {fixed.ravel()}. Give that as reference, or "
            "compute it with reference_bounds."
        )
    longest = max(x.shape[-1] for x in (*series, *given.values()))
    usual_steps = longest if longest > 1 else max(HORIZONS * layout.steps, LEAST_STEPS)
    samples = np.arange(usual_steps if steps is None else as_count(steps, "steps", 2, MOST_STEPS))
    sensors = len(layout.measured) if layout.past else layout.xi_size
    size = as_channels(0 if noise is None else noise, sensors, "noise")
    if np.any(size < 0):
        raise DataError(f"noise is a standard deviation, and cannot be negative: {size}.")
    drawn = np.random.default_rng(seed).normal(0, size, (len(samples), sensors)).T
    r, d, loads, *others = (x.take(samples, -1, mode="clip") for x in (*series, *given.values()))
    return Scenario(r, d, loads, drawn, dict(zip(given, others, strict=True)))


def _setting(value: Any, name: str, layout: Layout) -> Array:
    channels = layout.outputs if name == Signal.Y_BOUNDS else layout.inputs
    if name not in BOUNDS:
        return as_series(value, channels, name)
    sides = [as_series(x, channels, name) for x in as_sides(value, name)]
    samples = range(max(x.shape[1] for x in sides))
    return np.array([x.take(samples, axis=1, mode="clip") for x in sides])


def as_series(value: ArrayLike, channels: int, name: str) -> Array:
    """A value for all, one per channel, or a series with time on either axis; (channels, any)."""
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
    policy: Policy,
    layout: Layout,
    plant: Plant,
    scenario: Scenario,
    fallback: Fallback,
) -> Trace:
    """Run `policy` against `plant`, from rest."""
    x, held, rows = plant.state, plant.inputs[layout.commanded], []
    takes_current = layout.current_output
    takes = {x for x in Signal if any(e.signal is x and e.sample >= 0 for e in layout.entries)}

    def read(k: int, inputs: Array) -> Array:
        return _finite(plant.read(k, x, inputs), k)

    resting = read(0, plant.inputs)
    at_rest = [np.tile(x, layout.past or 0) for x in (plant.inputs, resting[layout.measured])]
    rest = layout.levels_at(held, resting, plant.inputs[list(layout.disturbance_places)])
    window, first = (np.concatenate(at_rest), None) if layout.past else (None, held)
    loop = RecedingHorizon(policy, window, first, fallback)
    for k, (_, d, load, noise) in enumerate(zip(*(x.T for x in scenario[:4]), strict=True)):
        before = (
            read(k, layout.all_inputs(held, d))[layout.measured] + noise if takes_current else None
        )
        settings: dict[str, Any] = {
            name: x[:, k] if name == "manual" else scenario.told(x, k)
            for name, x in scenario.settings.items()
        }
        u = loop.next_input(
            scenario.told(scenario.reference, k) if Signal.REFERENCE in takes else None,
            None if layout.past else x + noise,
            scenario.told(scenario.disturbance, k) if Signal.DISTURBANCE in takes else None,
            before,
            **settings,
        )
        held = u + load
        y = read(k, layout.all_inputs(held, d))
        reading = y[layout.measured] + noise if layout.past else None
        if before is not None and np.any(reading != before):
            raise direct_term_error()
        rows.append((u, y, reading if layout.past else x + noise, loop.status))
        loop.update(u, reading, d if len(d) else None)
        if k + 1 < scenario.load.shape[1]:
            x = _finite(plant.move(k, x, layout.all_inputs(held, d)), k + 1)
    *signals, statuses = zip(*rows, strict=True)
    (inputs, outputs, readings), lead = map(np.transpose, signals), layout.past or 1
    series = zip(layout.ports, (readings, scenario.reference, scenario.disturbance), strict=True)
    known = {
        signal: np.hstack([rest[signal][:, None].repeat(lead, axis=1), values])
        for signal, values in ((Signal.INPUT, inputs), *series)
    }
    return Trace(inputs, outputs, statuses, known, lead)


def _finite(values: ArrayLike, sample: int) -> Array:
    try:
        return require_finite(np.ravel(as_floats(values, "plant")), "It")
    except DataError:
        raise DataError(
            f"plant gave NaN or infinity at sample {sample}. Check its equations over the inputs' "
            "whole range; or the loop has run away, which review(plant) would show."
        ) from None
