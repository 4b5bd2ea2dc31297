"""The manual's code runs, and what it names exists."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import dpc

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(name), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_a_pages_code_runs_and_its_assertions_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(name, "python")), name, "exec"), {})
    for block in blocks(name, "c"):
        if shutil.which("gcc") is None:
            pytest.skip("gcc is not installed, so the page's C was not compiled")
        command = "gcc -std=c99 -Wall -Wextra -Werror -pedantic -fsyntax-only -I. -x c -"
        subprocess.run(command.split(), input=block.encode(), check=True)


@pytest.mark.parametrize("name", PAGES)
def test_links_and_paths_lead_somewhere(name):
    for target in re.findall(r"\]\((?!http)([^)#]+)", text_of(name)):
        assert (PAGES[name].parent / target).exists(), target
    for target in re.findall(r"\b(?:dpc|examples|tests)/[\w/.]*\w", text_of(name)):
        assert (ROOT / target).exists(), target


def test_the_readme_lists_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", text_of("README.md"))) == {*PAGES} - {"README.md"}


def test_every_public_name_is_in_the_reference():
    reference = text_of("interface.md") + text_of("errors.md")
    assert [name for name in dpc.__all__ if f"`{name}" not in reference] == []


def test_the_stated_tolerances_are_those_of_the_code():
    rows = re.findall(r"^\| (`[A-Z].*?) \| (.*?) \|.*`(.*)` \|$", text_of("algorithm.md"), re.M)
    assert rows
    for names, values, module in rows:
        source = (ROOT / "dpc" / f"{module}.py").read_text(encoding="utf-8")
        assert f"\n{names.replace('`', '')} = {values}\n" in source
