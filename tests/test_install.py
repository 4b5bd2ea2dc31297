"""Installed copies run the README's example outside the checkout. Each test builds the package."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from doctools.pages import BLOCK
from tests.support.command import OVEN, OVEN_LOG
from tests.support.marks import needs

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, needs("gcc"), needs("git")]
PIP, PYTEST = (sys.executable, "-m", "pip"), (sys.executable, "-m", "pytest", "-q", "-x")
ON_THE_LOWEST = [
    *(
        "tests/controllers/test_pickles.py",
        "tests/law/test_files.py",
        "tests/test_python_control.py",
    ),
    *("tests/cli/test_report.py", "tests/tuning/test_tune_pid.py"),
    *("tests/analysis/test_simulation.py", "tests/logs/test_damage.py"),
    "tests/tuning/test_tune.py::test_it_beats_the_best_pid_also_when_the_input_saturates",
]
OF_COMPILED_MODULES = [
    *("tests/geometry", "tests/logs/test_scanner.py", "tests/law/test_law.py"),
    *("tests/loop/test_step.py", "tests/loop/test_receding.py"),
    *("tests/parametric/test_degenerate.py", "tests/parametric/test_search.py"),
    *("tests/firmware/test_lattice.py", "tests/firmware/test_verification.py"),
]


def run(folder, *command, **environment):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def copy_of_source(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "dpc", source / "dpc", ignore=shutil.ignore_patterns("*.so", "*.c"))
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    return source


@pytest.mark.parametrize("way", ["wheel", "git", "no compiler"])
def test_an_installed_copy_runs_the_readmes_example_and_finds_a_law(tmp_path, way):
    site = str(tmp_path / "site")
    source = copy_of_source(tmp_path)
    if way == "git":
        for step in ("init", "add .", "-c user.name=test -c user.email= commit -m copy"):
            run(source, "git", *step.split())
        source = f"git+{source.as_uri()}"
    if way == "wheel":
        run(tmp_path, *PIP, "wheel", "--no-deps", source)
        (source,) = tmp_path.glob("*.whl")
    compiler = {"CC": "no-such-compiler"} if way == "no compiler" else {}
    run(tmp_path, *PIP, "install", "--no-deps", "--target", site, source, **compiler)

    blocks = BLOCK.finditer((ROOT / "README.md").read_text(encoding="utf-8"))
    script = next(block["code"] for block in blocks if block["language"] == "python")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script += (ROOT / "examples" / "explicit_law.py").read_text(encoding="utf-8")
    script += "law.to_c('.', 'law'); print(dpc.__file__, dpc.COMPILED)"
    printed = run(tmp_path, sys.executable, "-c", script, PYTHONPATH=site, MPLBACKEND="Agg")
    command = Path(site, "bin", "dpc")
    run(tmp_path, command, "tune", OVEN_LOG, *OVEN.split(), "--bounds", "0", "100", PYTHONPATH=site)
    run(tmp_path, command, "export", "oven.json", "--out", "firmware", PYTHONPATH=site)
    run(tmp_path, "gcc", "-c", "firmware/oven.c")
    assert "stable on 100 %" in printed and (tmp_path / "oven.c").exists()
    assert "33 regions" in printed and "passed" in printed
    assert f"{Path(site, 'dpc', '__init__.py')} {not compiler}" in printed
    assert printed.count("not compiled") == len(compiler)


def test_the_lowest_declared_versions_work(tmp_path):
    """They are put in front of the installed ones, so that nothing is compiled again."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lowest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    assert all("==" in requirement for requirement in lowest)
    run(tmp_path, *PIP, "install", "--no-compile", "--target", tmp_path, *lowest)
    version = "import scipy; print(f'scipy=={scipy.__version__}'.removesuffix('.0'))"
    assert run(ROOT, sys.executable, "-c", version, PYTHONPATH=str(tmp_path)).strip() in lowest
    run(ROOT, *PYTEST, *ON_THE_LOWEST, PYTHONPATH=str(tmp_path))


def test_the_compiled_modules_stay_within_their_memory(tmp_path):
    """A wheel is built with bounds checks and AddressSanitizer, and their tests run on it."""
    site = tmp_path / "site"
    run(tmp_path, *PIP, "wheel", "--no-deps", copy_of_source(tmp_path), DPC_CHECK_MEMORY="1")
    run(tmp_path, *PIP, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    for name in ("tests", "testbed", "setup.cfg"):
        (site / name).symlink_to(ROOT / name)
    libraries = [
        run(site, "gcc", f"-print-file-name=lib{x}.so").strip() for x in ("asan", "stdc++")
    ]
    checked = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    where = "import dpc; print(dpc.__file__, dpc.COMPILED)"
    assert f"{site / 'dpc' / '__init__.py'} True" in run(
        site, sys.executable, "-c", where, **checked
    )
    # A function that may not raise only prints its IndexError, which pytest makes this warning.
    unraisable = "-Werror::pytest.PytestUnraisableExceptionWarning"
    run(site, *PYTEST, unraisable, "-k", "not two_masses", *OF_COMPILED_MODULES, **checked)
