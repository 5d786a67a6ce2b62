"""Finds the programs that `make test` takes from the distribution."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def program(name):
    """Its path. Without it the test is skipped, except in CI."""
    path = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if path is None:
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"Install {name}, which this test needs.")
    return path
