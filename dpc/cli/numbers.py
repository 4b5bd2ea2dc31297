"""Numbers and times as a report shows them."""

import numpy as np

#: A time is shown in the largest of these units of which it has at least `LEAST_UNITS`.
TIME_UNITS = {"s": 1, "min": 60, "h": 3600, "days": 86400}
LEAST_UNITS = 10


def number(value: float, digits: int = 3) -> str:
    """Return `value` with some `digits`, and with an exponent only if it is very large or small."""
    if not np.isfinite(value):
        return "–"
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, unique=False, fractional=False, trim="-")


def time_unit(seconds: float, has_times: bool) -> tuple[str, float]:
    """Return the name and the size of the unit in which a time of these `seconds` reads best."""
    if not has_times:
        return "samples", 1
    suiting = [unit for unit in TIME_UNITS.items() if seconds >= LEAST_UNITS * unit[1]]
    return suiting[-1] if suiting else ("s", 1)


def duration(seconds: float, has_times: bool) -> str:
    """Return a time of these `seconds` with its unit; without times, they are samples."""
    name, size = time_unit(seconds, has_times)
    return f"{number(seconds / size)} {name}" if np.isfinite(seconds) else "never"
