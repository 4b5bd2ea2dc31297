"""Rewrite the manual's printed output and pictures: ``python -m doctools [page ...]``."""

import contextlib
import sys
import tempfile

import matplotlib

from doctools import figures, timing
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
        if "which-test.md" in names:
            figures.which_test_model().savefig(FIGURES / "which-test-model.png")
