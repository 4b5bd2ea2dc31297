"""Named lines as plain text, and as a table for notebooks."""

from collections.abc import Iterable
from html import escape

Lines = Iterable[tuple[str, str]]

#: Notebooks would typeset what stands between two dollar signs; these classes stop that.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def as_text(lines: Lines, width: int) -> str:
    """With the names in a column of this `width`."""
    return "\n".join(f"{name + ':':{width - 1}} {text}" for name, text in lines)


def as_html(title: str, lines: Lines) -> str:
    """All of it is escaped, so the names of signals stay text."""

    def cell(kind: str, text: str) -> str:
        return f'<{kind} style="text-align: left">{escape(text).replace("$", "&#36;")}</{kind}>'

    rows = "".join(f"<tr>{cell('th', name)}{cell('td', text)}</tr>" for name, text in lines)
    return f'<table class="{_NO_FORMULAS}">{cell("caption", title)}{rows}</table>'
