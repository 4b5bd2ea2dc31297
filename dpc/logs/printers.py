"""The reports of a 3D printer's firmware, among all else that it writes."""

import re
from collections import Counter
from collections.abc import Callable

from dpc.logs.dialect import DAMAGED, sample_of

#: A line's values by section and label; None if it is no report.
Report = dict[tuple[str, str], str] | None

_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_STATS = re.compile(rf"Stats ({_NUMBER}): ")
_SECTION_OR_PAIR = re.compile(r"([^\s=:]+)(?::(?= |$)|=(\S*))")
_TEMPERATURES = re.compile(rf"(?<!\S)T\d?: ?{_NUMBER} ?/.*@\d?:")
_READING = re.compile(rf"(?<!\S)([A-Z]?@?\d?): ?({_NUMBER})(?: ?/({_NUMBER}))?")


def printer_reports(lines: list[str], wanted: list[str]) -> tuple[list[str], list[str]] | None:
    """The values between tabs and their names, if `lines` hold such reports; others are blanked.

    A name is ``section.label`` where the label repeats, or is `wanted` in that form.
    """
    sample = sample_of(lines)
    readers: dict[re.Pattern[str], Callable[[str], Report]] = {
        _STATS: _klipper,
        _TEMPERATURES: _marlin,
    }
    read = next((x for mark, x in readers.items() if any(map(mark.search, sample))), None)
    if read is None:
        return None
    reports = [read(line) for line in lines]
    keys = list(dict.fromkeys(key for report in reports for key in report or ()))
    labels, asked = Counter(label for _, label in keys), {name.lower() for name in wanted}
    names = [
        whole if section and (labels[label] > 1 or whole.lower() in asked) else label
        for section, label in keys
        for whole in [f"{section}.{label}"]
    ]
    return [
        "\t".join(x.get(key) or "nan" for key in keys) if x else "" if x is None else DAMAGED
        for x in reports
    ], names


def _klipper(line: str) -> Report:
    """Stats 100.0: gcodein=0 heater_bed: target=0 temp=21.0 extruder: target=200 temp=190.5"""
    start = _STATS.search(line)
    if start is None:
        return None
    report, section = {("", "Stats"): start[1]}, ""
    for found in _SECTION_OR_PAIR.finditer(line, start.end()):
        if found[2] is None:
            section = found[1]
        else:
            report[section, found[1]] = found[2]
    return report if line.count("Stats ") == 1 else {}


def _marlin(line: str) -> Report:
    """T:190.50 /200.00 B:21.00 /0.00 @:127 B@:0, where a slash leads to the target."""
    if not _TEMPERATURES.search(line):
        return {} if re.search(r"@\d?:|(?<!\S)T\d?:", line) else None
    report, readings = {}, _READING.findall(line)
    for label, value, target in readings:
        report["", label] = value
        if target:
            report["", f"{label}.target"] = target
    return report if len({x[0] for x in readings}) == len(readings) else {}
