"""Running a page's commands and Python blocks, in order and in one folder.

A text block right after either is what it prints. A picture right after those is the figure that
it draws, or else the one that `doctools.figures` has under that name. A TOML block whose first line
is a file's name, as a comment, is saved under that name.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

from doctools.figures import DRAWN
from dpc.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BLOCK = re.compile(
    r"^```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n"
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
    shutil.copytree(ROOT / "examples", "examples", dirs_exist_ok=True)
    names = {}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["language"] == "python":
                exec(compile(block["code"], page.name, "exec"), names)
            elif block["language"] == "sh":
                run_commands(block["code"])
            elif named := re.match(r"# (\S+\.toml)\n", block["code"]):
                Path(named[1]).write_text(block["code"], encoding="utf-8")
        if draw := DRAWN.get(Path(block["picture"] or "").stem):
            draw(names)
        yield Result(block, printed.getvalue(), plt.gcf() if plt.get_fignums() else None)


def run_commands(code):
    """Run the commands that end by themselves. CI runs the installs, and a test the practice."""
    for command in re.split(r"\n| && ", code):
        program, *words = shlex.split(command) or [""]
        if Path(program).name == "dpc" and words[0] != "run":
            with contextlib.redirect_stderr(io.StringIO()) as warned:
                status = main(words)
            assert (status, warned.getvalue()) == (0, ""), f"{command}: {warned.getvalue()}"
        elif program == "openssl":
            subprocess.run([program, *words], check=True, capture_output=True)
