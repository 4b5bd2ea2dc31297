"""Installed copies run the README's example outside the checkout. Each test builds the package."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from manual.pages import BLOCK
from tests.support.marks import needs

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, needs("gcc"), needs("git")]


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
    pip, site = (sys.executable, "-m", "pip"), str(tmp_path / "site")
    source = copy_of_source(tmp_path)
    if way == "git":
        for step in ("init", "add .", "-c user.name=test -c user.email= commit -m copy"):
            run(source, "git", *step.split())
        source = f"git+{source.as_uri()}"
    if way == "wheel":
        run(tmp_path, *pip, "wheel", "--no-deps", source)
        (source,) = tmp_path.glob("*.whl")
    compiler = {"CC": "no-such-compiler"} if way == "no compiler" else {}
    run(tmp_path, *pip, "install", "--no-deps", "--target", site, source, **compiler)

    script = BLOCK.search((ROOT / "README.md").read_text(encoding="utf-8"))["code"]
    script += (ROOT / "examples" / "explicit_law.py").read_text(encoding="utf-8")
    script += "law.to_c('.', 'law'); print(dpc.__file__, dpc.COMPILED)"
    printed = run(tmp_path, sys.executable, "-c", script, PYTHONPATH=site, MPLBACKEND="Agg")
    assert "stable on 100 %" in printed and (tmp_path / "oven.c").exists()
    assert "33 regions" in printed and "passed" in printed
    assert f"{Path(site, 'dpc', '__init__.py')} {not compiler}" in printed
    assert printed.count("not compiled") == len(compiler)


def test_the_lowest_declared_versions_find_a_law_and_tune(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lowest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    assert all("==" in requirement for requirement in lowest)
    run(tmp_path, sys.executable, "-m", "venv", "environment")
    python = tmp_path / "environment" / "bin" / "python"
    run(tmp_path, python, "-m", "pip", "install", *lowest, "setuptools>=77")
    run(
        tmp_path,
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        copy_of_source(tmp_path),
    )
    printed = "".join(
        run(tmp_path, python, ROOT / "examples" / f"{name}.py", MPLBACKEND="Agg")
        for name in ("explicit_law", "replace_pi")
    )
    assert "33 regions" in printed and "passed" in printed and "stable on 100 %" in printed
    assert "not compiled" not in printed
