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
    """Return the values between tabs and their names, if `lines` hold reports; blank the others.

    A name is ``section.label`` where the label repeats, or is `wanted` in that form.
    """
    sample = sample_of(lines)
    readers: dict[re.Pattern[str], Callable[[str], Report]] = {
        _STATS: _klipper,
        _TEMPERATURES: _marlin,
    }
    read = next((reader for mark, reader in readers.items() if any(map(mark.search, sample))), None)
    if read is None:
        return None
    reports = [read(line) for line in lines]
    keys = list(dict.fromkeys(key for report in reports for key in report or ()))
    labels = Counter(label for _, label in keys)
    asked = {name.lower() for name in wanted}
    names = []
    for section, label in keys:
        whole = f"{section}.{label}"
        names.append(whole if section and (labels[label] > 1 or whole.lower() in asked) else label)
    return [
        "\t".join(report.get(key) or "nan" for key in keys)
        if report
        else ""
        if report is None
        else DAMAGED
        for report in reports
    ], names


def _klipper(line: str) -> Report:
    """Return the values in a `line` of Klipper's statistics.

    It reads like "Stats 100.0: gcodein=0 heater_bed: target=0 temp=21.0 extruder: target=200".
    """
    start = _STATS.search(line)
    if start is None:
        return None
    report = {("", "Stats"): start[1]}
    section = ""
    for item in _SECTION_OR_PAIR.finditer(line, start.end()):
        if item[2] is None:
            section = item[1]
        else:
            report[section, item[1]] = item[2]
    return report if line.count("Stats ") == 1 else {}


def _marlin(line: str) -> Report:
    """Return the values in a `line` of Marlin's temperatures.

    It reads like "T:190.50 /200.00 B:21.00 /0.00 @:127 B@:0", where a slash leads to the target.
    """
    if not _TEMPERATURES.search(line):
        return {} if re.search(r"@\d?:|(?<!\S)T\d?:", line) else None
    report = {}
    readings = _READING.findall(line)
    for label, value, target in readings:
        report["", label] = value
        if target:
            report["", f"{label}.target"] = target
    return report if len({reading[0] for reading in readings}) == len(readings) else {}
