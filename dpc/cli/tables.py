"""The tables of a report, as text that a template lays out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import dpc
from dpc.cli.comparison import Comparison, Contender, Controller
from dpc.cli.numbers import duration, number, time_unit

#: A PID's settings are shown in these forms.
FORMS = {"ideal": "Ideal (ISA)", "series": "Series", "parallel": "Parallel"}


class Table(NamedTuple):
    """A table whose rows each begin with their own heading."""

    caption: str
    headings: list[str]
    rows: list[list[str]]


def effects_table(identification: dpc.Identification) -> Table:
    """Return the gain, the dead time and the lags of each effect, one to a row."""
    has_times = identification.dt is not None
    dt = identification.dt or 1
    rows = []
    for (name, output), effect in identification.effects.items():
        gain = f"{number(effect.gain)} ± {number(effect.gain_error, 2)}"
        if effect.integrates:
            gain += " a second (it integrates)" if has_times else " a sample (it integrates)"
        dynamics = [duration(lag, has_times) for lag in effect.lags]
        if effect.resonance:
            dynamics.append(f"swings every {duration(effect.resonance[0], has_times)}")
        if effect.lead:
            kind = "lead" if effect.lead > 0 else "inverse response"
            dynamics.append(f"{kind} {duration(abs(effect.lead), has_times)}")
        dead_time = dt * np.round(effect.dead_time / dt, 2)
        timing = [duration(dead_time, has_times), ", ".join(dynamics) or "–"]
        cells = [gain, *timing] if np.isfinite(effect.dead_time) else ["none seen", "–", "–"]
        rows.append([f"{name} on {output}", *cells])
    caption = "Each gain is given with its standard error."
    return Table(caption, ["Effect", "Gain", "Dead time", "Time constants"], rows)


def comparison_table(comparison: Comparison, controller: Controller) -> Table:
    """Return the error, the peak, the settling time and the travel of each contender."""
    contenders = comparison.contenders
    rows = [
        [heading, *(figure(x.review) if x.review.stable else "unstable" for x in contenders)]
        for heading, figure in _measures(comparison, controller.layout)
    ]
    caption = "Less is better in every row."
    if comparison.predictive.review.points:
        caption += " Each figure is the worst over the operating points."
    return Table(caption, ["Measure", *(contender.name for contender in contenders)], rows)


def _measures(
    comparison: Comparison, layout: dpc.Layout
) -> Iterator[tuple[str, Callable[[dpc.Review], str]]]:
    """Yield the heading of each row of the comparison, and how it is read off a review."""
    loads = np.abs(comparison.scenario.loads)
    has_times = layout.dt is not None
    unit, size = time_unit(comparison.predictive.review.settling_time.max(), has_times)
    load = "the load" if layout.inputs == 1 else "the worst load"

    def of_output(j: int, name: str) -> Iterator[tuple[str, Callable[[dpc.Review], str]]]:
        def error(review: dpc.Review) -> str:
            area = (review.load_error[j] * loads).max() / size
            return number(area) if np.isfinite(area) else "it stays"

        yield f"Error in {name} after {load}, as an area ({name} × {unit})", error
        yield f"Peak of that error ({name})", lambda x: number((x.load_peak[j] * loads).max())
        yield (
            f"Settling of {name} after a new set point, to 2 % ({unit})",
            lambda x: number(x.settling_time[j] / size),
        )
        yield f"Overshoot of {name} (%)", lambda x: f"{100 * x.overshoot[j]:.0f}"

    def travel_of(i: int) -> Callable[[dpc.Review], str]:
        return lambda x: number(x.travel[i] * (3600 / layout.dt if layout.dt else 1), 2)

    for j in layout.weighted:
        yield from of_output(j, layout.output_names[j])
    for i, name in enumerate(layout.input_names):
        yield (
            f"Travel of {name} from noise, in {'an hour' if has_times else 'a sample'}",
            travel_of(i),
        )
    yield "Peak of the sensitivity (above 2, a loop rings)", lambda x: number(x.sensitivity)


def limits_table(controller: Controller) -> Table:
    """Return the lowest and the highest value that the controller allows each signal."""
    layout = controller.layout
    moves = [f"Move of {name} in a sample" for name in layout.input_names]
    signals: dict[Any, Sequence[str]] = {
        "u_bounds": layout.input_names,
        "du_bounds": moves,
        "y_bounds": layout.output_names,
    }
    rows = [
        [name, *(number(side, 6) if np.isfinite(side) else "none" for side in sides)]
        for option, names in signals.items()
        for name, sides in zip(names, controller.limits(option).T, strict=True)
        if np.isfinite(sides).any()
    ]
    return Table("", ["Signal", "Lowest", "Highest"], rows)


def settings_tables(best: Contender, old: Contender | None, span: float | None) -> list[Table]:
    """Return the settings of the `best` PID in each form, beside those of the `old` one."""
    columns = [(title, best.controller, form) for form, title in FORMS.items()]
    if old is not None:
        columns.append(("Your PID, ideal", old.controller, "ideal"))
    units = ["s", "min"] if best.time_unit == "s" else ["s"]
    return [_settings_table(columns, unit, best.time_unit == "s", span) for unit in units]


def _settings_table(columns: list[tuple], unit: str, has_times: bool, span: float | None) -> Table:
    """Return a column of settings for each (title, PID, form), with the times in `unit`."""
    shown = unit if has_times else "samples"
    headings = {
        "gain": "Gain",
        "integral_time": f"Integral time ({shown})",
        "derivative_time": f"Derivative time ({shown})",
        "integral_gain": f"Integral gain (1/{shown})",
        "derivative_gain": f"Derivative gain ({shown})",
        "filter_time": f"Filter time ({shown})",
    }
    if span is not None:
        headings |= {"gain_percent": "Gain (% per %)", "proportional_band": "Proportional band (%)"}
    settings = {}
    for title, pid, form in columns:
        if form != "series" or pid.integral_time >= 4 * pid.derivative_time:
            settings[title] = pid.settings(form, unit, span)
    rows = [
        [heading, *(number(x[key]) if key in x else "" for x in settings.values())]
        for key, heading in headings.items()
    ]
    caption = {"s": "With times in seconds.", "min": "With times in minutes."}.get(shown, "")
    return Table(caption, ["Setting", *settings], rows)
