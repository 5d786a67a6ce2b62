"""Installs other makers' programs for `make interop` and `make bench`, each in a folder of its own.

The folders are inside the virtual environment, so deleting that removes them too.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from coinslot.chassis.errors import SetupError

_PROGRAMS = Path(sys.prefix) / "programs"


def installed(name, install):
    """The folder that `install(folder)` fills. An install that was cut short starts again."""
    folder = _PROGRAMS / name
    if not (stamp := folder / ".installed").exists():
        print(f"Installing {name} into {folder}...", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        _PROGRAMS.mkdir(exist_ok=True)
        install(folder)
        stamp.touch()
    return folder


def from_conda_forge(name, *packages):
    """The `bin` folder of an environment with these packages."""

    def install(folder):
        program = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
        if program is None:
            raise SetupError(f"{name} comes from conda-forge. Install micromamba, mamba or conda.")
        channel = ("--override-channels", "--channel", "conda-forge")
        run(program, "create", "--yes", "--quiet", "--prefix", folder, *channel, *packages)

    return installed(name, install) / "bin"


def from_pypi(name, *requirements):
    """The `bin` folder of a virtual environment with these packages."""

    def install(folder):
        run(sys.executable, "-m", "venv", "--without-pip", folder)
        target = ("--quiet", "--python", folder / "bin" / "python")
        try:
            run(
                sys.executable, "-m", "uv", "pip", "install", "--native-tls", *target, *requirements
            )
        except subprocess.CalledProcessError:
            # uv is several times faster, but knows nothing of a mirror that pip was told about.
            run(sys.executable, "-m", "pip", *target, "install", *requirements)

    return installed(name, install) / "bin"


def run(*command):
    subprocess.run(command, check=True)
