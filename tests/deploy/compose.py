"""Runs `deploy/up` with a shell script in the place of `docker`, since tests have no engine."""

import os
import shutil
import subprocess
from pathlib import Path

from tests.processes import COINSLOT

DEPLOY = Path(__file__).parents[2] / "deploy"


def up_with(docker, folder, catalog=None):
    """The finished process. It runs on a copy of `deploy/` in `folder`."""
    private = shutil.ignore_patterns("*.env", "catalog.toml", "compose.override.yaml")
    shutil.copytree(DEPLOY, folder, ignore=private, dirs_exist_ok=True)
    if catalog:
        (folder / "catalog.toml").write_text(catalog)
    (folder / "docker").write_text(f"#!/bin/sh\n{docker}\n")
    (folder / "docker").chmod(0o755)
    env = os.environ | {"PATH": f"{folder}:{COINSLOT.parent}:{os.environ['PATH']}"}
    return subprocess.run([folder / "up"], env=env, capture_output=True, text=True)
