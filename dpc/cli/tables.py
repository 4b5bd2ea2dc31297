"""The tables of a report, as text that a template lays out."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import dpc
from dpc.cli.comparison import Comparison
from dpc.cli.numbers import duration, number, time_unit
from dpc.cli.scenario import Controller, Measures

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
    unit = time_unit(comparison.predictive.review.settling_time.max(), comparison.time_unit == "s")
    columns = [
        dict(_figures(x.measures, x.review, controller, *unit)) if x.measures else {}
        for x in contenders
    ]
    headings = dict.fromkeys(heading for column in columns for heading in column)
    rows = [[name, *(column.get(name, "unstable") for column in columns)] for name in headings]
    caption = "Less is better in every row."
    if comparison.predictive.review.points:
        caption += " Travel and sensitivity are the worst over the operating points."
    return Table(caption, ["Measure", *(contender.name for contender in contenders)], rows)


def _figures(
    measures: Measures, review: dpc.Review, controller: Controller, unit: str, unit_size: float
) -> Iterator[tuple[str, str]]:
    """Yield the heading of each row of the comparison, and one contender's figure in it."""
    layout = controller.layout
    load = "the load" if layout.inputs == 1 else "the worst load"
    for j in layout.weighted:
        name = layout.output_names[j]
        area = measures.load_error[j] / unit_size
        error = number(area) if np.isfinite(area) else "it stays"
        yield f"Error in {name} after {load}, as an area ({name} × {unit})", error
        yield f"Peak of that error ({name})", number(measures.load_peak[j])
        settling = number(measures.settling_time[j] / unit_size)
        yield f"Settling of {name} after a new set point, to 2 % ({unit})", settling
        yield f"Overshoot of {name} (%)", f"{100 * measures.overshoot[j]:.0f}"
    travels = np.minimum(review.travel, np.abs(controller.limits("du_bounds")).max(axis=0))
    for name, travel in zip(layout.input_names, travels, strict=True):
        time, samples = ("an hour", 3600 / layout.dt) if layout.dt else ("a sample", 1)
        yield f"Travel of {name} from noise, in {time}", number(travel * samples, 2)
    yield "Peak of the sensitivity (above 2, a loop rings)", number(review.sensitivity)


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


def settings_tables(comparison: Comparison, span: float | None) -> list[Table]:
    """Return the best PID's settings in each form, beside those of the best PI and the old PID."""
    candidates = [(title, comparison.best_pid, form) for form, title in FORMS.items()]
    candidates += [
        ("Best PI", comparison.best_pi, "ideal"),
        ("Your PID", comparison.old_pid, "ideal"),
    ]
    columns = [(title, pid.controller, form) for title, pid, form in candidates if pid]
    has_times = comparison.time_unit == "s"
    return [
        _settings_table(columns, unit, has_times, span) for unit in ["s", "min"][: 1 + has_times]
    ]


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
