"""LabVIEW's measurement files, whose blocks of settings can look like samples."""

import re

_TITLE = re.compile(r"LabVIEW Measurement([\t,;]?)")
#: The line that ends a block of settings.
_END = "***End_of_Header***"
#: The name of the column of times.
_TIME = "X_Value"


def without_settings(lines: list[str]) -> tuple[list[str], str | None]:
    """Return a LabVIEW file's `lines` as a plain table, each in its place, and their separator.

    The lines of any other file come back as they are, with None.
    """
    title = _TITLE.match(lines[0])
    names = [k for k, line in enumerate(lines) if line.startswith(_TIME)] if title else []
    if not title or not names:
        return lines, None
    separator = title[1] or "\t"
    first = names[0]
    settings = {cells[0]: cells[1:] for line in lines[:first] if (cells := line.split(separator))}
    step = _step(settings)
    mark = (settings.get("Decimal_Separator") or ["."])[0]
    header = _with_one_time(lines[first], lines[first + 1 : first + 100], separator)
    plain = [*[""] * first, header]
    count = 0
    in_settings = False
    for line in lines[first + 1 :]:
        in_settings |= line.startswith((f"Channels{separator}", _END, _TIME))
        if in_settings:  # a new segment, which need not follow on from the last
            plain.append(header)
            in_settings = not line.startswith(_TIME)
        elif step and line.startswith(separator) and line.strip(separator):
            plain.append(f"{count * step:.12g}".replace(".", mark) + line)
            count += 1
        else:
            plain.append(line)
    if count:
        plain[0] = f"# Sample time [s]{separator}{step:.15f}"
    return plain, separator


def _step(settings: dict[str, list[str]]) -> float | None:
    """Return the sample time.

    Single readings have none, although the file then states one second.
    """

    def only(key: str, default: str) -> str:
        """Return the one value that all channels have for the setting `key`; "" if they differ."""
        values = {value.strip() for value in settings.get(key, [])} - {""} or {default}
        return values.pop() if len(values) == 1 else ""

    step = only("Delta_X", "").replace(",", ".")
    timed = only("X_Dimension", "Time") == "Time" and only("Samples", "") != "1"
    return float(step) if timed and re.fullmatch(r"\d*\.?\d+(?:E[-+]?\d+)?", step, re.I) else None


def _with_one_time(header: str, samples: list[str], separator: str) -> str:
    """Return `header` with only the first column of times under that name, if all are the same."""
    names = header.split(separator)
    places = [k for k, name in enumerate(names) if name == _TIME]
    every_row = (line.split(separator) for line in samples)
    rows = (cells for cells in every_row if len(cells) > max(places, default=0))
    if all(len({cells[k] for k in places}) == 1 for cells in rows if cells[0][:1].isdigit()):
        for number, k in enumerate(places[1:], 2):
            names[k] = f"{_TIME} {number}"
    return separator.join(names)
