"""Outside programs that some tests need."""

import os
import shutil

import pytest


def lacking(reason):
    """Skip on a user's machine; in CI, where everything is installed, fail."""
    (pytest.fail if os.environ.get("NO_TEST_MAY_SKIP") else pytest.skip)(reason)


def need(program):
    path = shutil.which(program, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if path is None:
        lacking(f"{program} is not installed")
    return path
