"""The unit of time that a label names. A word counts only where it plainly is one."""

import re

from dpc.errors import DataError

_SPELLINGS = {
    1e-9: r"ns|nsecs?|nano(?:s|secs?|se[ck]\w+)?",
    1e-6: r"[uμµ]s|[uμµ]secs?|mi[ck]ro(?:s|secs?|se[ck]\w+)?",
    1e-3: r"ms|msecs?|milli(?:s|secs?|se[ck]\w+)?",
    1.0: r"s|se[ck]s?|seconds?|sekunden",
    60.0: r"mins?|minute[sn]?",
    3600.0: r"h|hrs?|hours?|std|stunden",
    86400.0: r"days?|tage",
}
#: These are also other words, so they count only at the end, or before a starting point.
_ALSO_WORDS = {"s", "h", "us", "min", "std", "day", "hour", "minute", "second"}
#: What follows one of these is a starting point, as in "seconds of day".
_COUNTED_FROM = {"of", "since", "from", "after", "per", "seit", "des", "the"}
_BRACKETED = re.compile(r"[\[({]([^\])}]*)[\])}]")
_NUMBER = r"\d+(?:[.,]\d+)?(?:[eE]-?\d+)?"
_WORDS = (r"[^\W\d_]+", r"[A-Z]?[a-zμµ]+|[A-Z]+(?![a-z])")  # as written, and then in camel case


def unit_in(label: str) -> float | None:
    """Return the seconds in the unit that `label` names, as in "t [ms]" or "t [10 ms]".

    What is in brackets comes first. The result is None if it names no unit.
    """
    parts = [(inside, True) for inside in _BRACKETED.findall(label)] + [
        (_BRACKETED.sub(" ", label), False)
    ]
    for text, bracketed in parts:
        for pattern in _WORDS:
            units = _units(text, list(re.finditer(pattern, text)), bracketed)
            if None in units or len(units) > 1:
                raise DataError(f"the unit of time in {label!r} is unclear. Pass time_unit.")
            if units:
                return units.pop()
    return None


def _units(text: str, words: list[re.Match[str]], bracketed: bool) -> set[float | None]:
    """Return the seconds of each unit of time among the `words` of `text`.

    None stands for a unit with a number beside it that may or may not be a factor.
    """
    units: set[float | None] = set()
    spelled = ["", *(word[0].lower() for word in words), ""]
    for word, before, name, after in zip(words, spelled, spelled[1:], spelled[2:], strict=False):
        seconds = 86400.0 if bracketed and text.strip() == "d" else _seconds(name)
        rest = text[word.end() :]
        if seconds is None or before in _COUNTED_FROM:
            continue
        if bracketed and re.match(r"\s*[*/×·^x]\s*\d", rest):
            units.add(None)
        elif name not in _ALSO_WORDS or after in _COUNTED_FROM or not re.search(r"[^\W_]", rest):
            factor = _factor(text[: word.start()], bracketed)
            units.add(factor and factor * seconds)
    return units


def _seconds(word: str) -> float | None:
    """Return the seconds in the unit that `word` spells, or None."""
    for seconds, spelling in _SPELLINGS.items():
        if re.fullmatch(rf"(?:time)?(?:{spelling})", word) and word != "times":
            return seconds
    return None


def _factor(before: str, bracketed: bool) -> float | None:
    """Return what a unit is multiplied by, given the text `before` it; None if that is unclear."""
    match = re.search(rf"(?:(1/)|(10\^))?(-?{_NUMBER})([ _*×·]*)$", before)
    if match is None:
        return 1.0
    lead = before[: match.start()]
    number = float(match[3].replace(",", "."))
    is_marked = bool(re.search(r"(?:(?<![^\W_])(?:in|x)|[×*/])[ _]*$", lead, re.I))
    if re.search(r"[^\W_]$", lead) and not is_marked:
        return 1.0  # it belongs to the name, as in time2_ms
    if not (is_marked or not match[4] or (bracketed and not lead.strip())) or number == 0:
        return None
    return 10**number if match[2] else 1 / number if match[1] else abs(number)
