"""Marks for tests that need something beyond Python."""

import os
import shutil

import pytest

from testbed import reference

needs_reference = pytest.mark.skipif(reference.FOLDER is None, reason=reference.MISSING)


def needs(program):
    """Skip where `program` is missing, unless DPC_REQUIRE_COMPILERS is set, as it is in CI."""
    missing = shutil.which(program) is None and not os.environ.get("DPC_REQUIRE_COMPILERS")
    return pytest.mark.skipif(missing, reason=f"{program} is not installed")


def sample(cases, *places):
    """Long `cases` as parameters. CI runs those at `places`, and --slow alone runs all."""
    return [
        pytest.param(case, marks=pytest.mark.thorough if k in places else pytest.mark.slow)
        for k, case in enumerate(cases)
    ]
