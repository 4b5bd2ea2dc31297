"""Marks for tests that need something beyond Python."""

import shutil

import pytest

from tests.support import reference

needs_reference = pytest.mark.skipif(reference.FOLDER is None, reason=reference.MISSING)


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")
