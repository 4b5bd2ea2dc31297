"""Rewrite the manual's printed output and pictures: ``python -m doctools [page ...]``."""

import contextlib
import runpy
import shutil
import sys
import tempfile

import matplotlib

from doctools import timing
from doctools.pages import PAGES, ROOT, results

FIGURES = ROOT / "docs" / "figures"


def rewrite(page):
    text, printed = page.read_text(encoding="utf-8"), []
    for result in results(page):
        if result.block["printed"] is not None:
            printed.append((result.block.span("printed"), result.printed))
        if result.block["picture"]:
            result.figure.savefig(page.parent / result.block["picture"])
    for (first, end), new in reversed(printed):
        text = text[:first] + new + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    names = sys.argv[1:] or list(PAGES)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in names:
            rewrite(PAGES[name])
        if "ideas.md" in names:
            timing.draw().savefig(FIGURES / "timing.png")
        if "README.md" in names:
            runpy.run_path(str(ROOT / "examples" / "replace_pi.py"), run_name="__main__")
            shutil.copy("output/replace_pi.png", FIGURES / "against-pid.png")
