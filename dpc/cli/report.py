"""The report on a study: one HTML file that needs no network."""

import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

import dpc
from dpc.cli import figures, tables
from dpc.cli.comparison import Comparison
from dpc.cli.numbers import duration, number
from dpc.cli.scenario import Controller
from dpc.cli.study import Study
from dpc.cli.verdict import Verdict
from dpc.cli.wording import Wording

#: The report gives the versions of these packages, on which the result depends.
PACKAGES = "numpy", "scipy", "control", "quadprog", "clarabel"


def render(study: Study, verdict: Verdict, say: Wording, folder: Path) -> str:
    """Return the HTML of the report on `study`, which will be kept in `folder`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dpc.cli"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["with_commands"] = _with_commands
    versions = {"dpc": dpc.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in PACKAGES}
    with figures.report_style():
        sections = {
            "log": _log_section(study, say),
            "model": study.identification and _model_section(study, study.identification, say),
            "comparison": None,
        }
        if study.comparison and study.controller:
            sections["comparison"] = _comparison_section(
                study, study.comparison, study.controller, say
            )
    return environment.get_template("report.html.in").render(
        verdict=verdict,
        job=study.job.as_toml(folder),
        checksum=study.job.settings["sha256"],
        versions=versions,
        **sections,
    )


def _with_commands(text: str) -> Markup:
    """Return `text` as HTML in which what stood between backticks is set as code."""
    return Markup(re.sub(r"`([^`]*)`", r"<code>\1</code>", str(escape(text))))


def _log_section(study: Study, say: Wording) -> dict[str, Any]:
    """Return what the report says of the log."""
    first = study.records[0]
    samples = sum(map(len, study.records))
    findings = study.findings
    has_times = first.dt is not None
    return {
        "name": study.job.log.name,
        "inputs": first.input_names,
        "outputs": first.output_names,
        "samples": samples,
        "pieces": len(study.records),
        "dt": f"{number(first.dt)} s" if first.dt else None,
        "length": duration(samples * (first.dt or 1), has_times),
        "cuts": [say(cut) for cut in study.cuts],
        "faults": [] if study.identification else [say(x) for x in findings if len(x.samples)],
        "picture": figures.log_picture(study.records, findings),
    }


def _model_section(
    study: Study, identification: dpc.Identification, say: Wording
) -> dict[str, Any]:
    """Return what the report says of the model."""
    findings = [x.message for x in identification.findings if not len(x.samples)]
    notes = [x for x in dict.fromkeys([*findings, *study.notes]) if x not in study.doubts]
    return {
        "effects": tables.effects_table(identification),
        "noise": {
            name: number(noise, 2)
            for name, noise in zip(study.records[0].output_names, identification.noise, strict=True)
        },
        "notes": [say(note) for note in notes],
        "fit": figures.model_picture(identification, "fit"),
        "steps": figures.model_picture(identification, "step"),
    }


def _comparison_section(
    study: Study, comparison: Comparison, controller: Controller, say: Wording
) -> dict[str, Any]:
    """Return what the report says of the controller, and of the PIDs that it is compared with."""
    layout, scenario = controller.layout, comparison.scenario
    review = comparison.predictive.review
    lines = [say(line).split(":", 1) for line in str(review).splitlines()]
    section: dict[str, Any] = {
        "steps": {layout.output_names[j]: number(scenario.steps[j]) for j in layout.weighted},
        "loads": dict(zip(layout.input_names, map(number, scenario.loads), strict=True)),
        "dt": f"{number(layout.dt)} s" if layout.dt else None,
        "why_no_pid": comparison.why_no_pid,
        "has_old_pid": comparison.old_pid is not None,
        "has_set_points": study.records[0].set_points is not None,
        "table": tables.comparison_table(comparison, controller),
        "picture": figures.comparison_picture(comparison, controller),
        "limits": tables.limits_table(controller),
        "at_limits": [line[-1] for line in lines if line[0] == "At limits"],
        "review": tables.Table("", [], lines),
        "large_steps": None,
        "pid": None,
    }
    if comparison.large_steps and review.at_limits:
        reference = review.at_limits.reference
        section["large_steps"] = figures.limits_picture(
            comparison.large_steps, reference, controller
        )
    if (best := comparison.best_pid) and isinstance(best.controller, dpc.PID):
        span = study.job.settings.get("span")
        section["pid"] = {
            "tables": tables.settings_tables(comparison, span),
            "pi_ratio": comparison.best_pi
            and number(comparison.best_pi.load_error / best.load_error, 2),
            "is_reverse": best.controller.gain > 0,
            "has_series_form": best.controller.integral_time >= 4 * best.controller.derivative_time,
        }
    return section
