"""The manual's code runs and prints what it shows, and what it names exists."""

import doctest
import re
import shutil
import subprocess
from decimal import Decimal

import pytest

import dpc
from doctools.pages import BLOCK, PAGES, ROOT, results
from dpc.prediction.reduction import Reduction
from dpc.problem.reduced import ReducedProblem

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
PUBLIC = [name for name in dpc.__all__ if callable(getattr(dpc, name))]


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def assert_alike(shown, printed):
    """The words are the same. A figure may differ by 3 %, or by one in its last digit."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), "python -m doctools"
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent * ("." in old or "e" in old)
        assert float(new) == pytest.approx(float(old), 0.03, max(1.01 * last_digit, 1e-9)), shown


@pytest.mark.parametrize("other", ["UNSTABLE; peak 1.6", "stable; peak 1.9", "stable; peak inf"])
def test_the_comparison_tells_another_verdict_or_figure(other):
    assert_alike("stable; peak 1.6", "stable;  peak 1.62")
    with pytest.raises(AssertionError):
        assert_alike("stable; peak 1.6", other)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in PAGES if BLOCK.search(text_of(name))])
def test_a_pages_code_runs_and_gives_what_the_page_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed, figure in results(PAGES[name]):
        if block["printed"] is not None:
            assert_alike(block["printed"], printed)
        assert figure or not block["picture"]
    for block in re.findall(r"^```c\n(.*?)^```", text_of(name), re.M | re.S):
        if shutil.which("gcc") is None:
            pytest.skip("gcc is not installed, so the page's C was not compiled")
        command = "gcc -std=c99 -Wall -Wextra -Werror -pedantic -fsyntax-only -I. -x c -"
        subprocess.run(command.split(), input=block.encode(), check=True)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(dpc, name).__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PAGES)
def test_links_and_paths_lead_somewhere(name):
    for target in re.findall(r"\]\((?!http)([^)#]+)", text_of(name)):
        assert (PAGES[name].parent / target).exists(), target
    for target in re.findall(r"\b(?:dpc|examples|tests)/[\w/.]*\w", text_of(name)):
        assert (ROOT / target).exists(), target


def test_the_readme_lists_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", text_of("README.md"))) == {*PAGES} - {"README.md"}


def test_every_public_name_is_in_the_reference():
    assert set(re.findall(r"^::: dpc\.(\w+)", text_of("reference.md"), re.M)) == set(PUBLIC)


def test_the_manual_is_short():
    pages = [text_of(name) for name in PAGES if name != "README.md"]
    assert len(pages) <= 20 and sum(len(page.split()) for page in pages) <= 24_000


def test_the_papers_page_names_functions_and_tests_that_exist():
    rows = re.findall(r"`(\w+)\.(\w+)` \| `(test_\w+)` \|$", text_of("paper.md"), re.M)
    tests = re.findall(
        r"def (test_[a-z]+_\d+_\w+)", (ROOT / "tests/test_paper.py").read_text("utf-8")
    )
    assert [test for *_, test in rows] == tests
    classes = vars(dpc) | {"Reduction": Reduction, "ReducedProblem": ReducedProblem}
    assert all(hasattr(classes[name], member) for name, member, _ in rows)


def test_the_practice_commands_are_those_that_the_examples_test_runs():
    commands = "python examples/practice_plant.py\ndpc run examples/plant.toml --control\n"
    assert commands in text_of("going-live.md")
