"""Running a page's Python blocks, in order and as one script.

A text block right after a Python block is what that block prints. A picture right after either is
the figure that it draws.
"""

import contextlib
import io
import re
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.M | re.S,
)


class Result(NamedTuple):
    block: re.Match
    printed: str
    figure: plt.Figure | None


def results(page):
    """What each block gives. Files are written to the working directory."""
    names = {}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], page.name, "exec"), names)
        yield Result(block, printed.getvalue(), plt.gcf() if plt.get_fignums() else None)
