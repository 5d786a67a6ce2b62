"""Prints the Python to make .venv with: this one, or the system's build of the same version.

A Python that was built without --enable-optimizations, as pyenv does by default, is about a third
slower. A distribution's build is optimised.
"""

import subprocess
import sys
import sysconfig
from pathlib import Path


def can_make_a_venv(python: Path) -> bool:
    check = [str(python), "-c", "import ensurepip"]
    return (
        python.exists() and not subprocess.run(check, capture_output=True, check=False).returncode
    )


optimised = "--enable-optimizations" in (sysconfig.get_config_var("CONFIG_ARGS") or "")
system = Path(f"/usr/bin/python{sysconfig.get_python_version()}")
sys.stdout.write(str(system) if not optimised and can_make_a_venv(system) else sys.executable)
