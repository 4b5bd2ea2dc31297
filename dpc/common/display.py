"""Named lines as plain text, and as a table for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

Lines = Iterable[tuple[str, str]]

#: Notebooks would typeset what stands between two dollar signs; these classes stop that.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def as_list(phrases: Sequence[str]) -> str:
    """Return the `phrases` joined as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def as_text(lines: Lines, width: int) -> str:
    """Return `lines` as plain text, with their names in a column of this `width`."""
    return "\n".join(f"{name + ':':{width - 1}} {text}" for name, text in lines)


def as_html(title: str, lines: Lines) -> str:
    """Return `lines` as an HTML table under `title`, escaped so that signals' names stay text."""

    def cell(kind: str, text: str) -> str:
        """Return `text`, escaped, in an HTML element of this `kind`."""
        return f'<{kind} style="text-align: left">{escape(text).replace("$", "&#36;")}</{kind}>'

    rows = "".join(f"<tr>{cell('th', name)}{cell('td', text)}</tr>" for name, text in lines)
    return f'<table class="{_NO_FORMULAS}">{cell("caption", title)}{rows}</table>'
