"""Steps the wall clock of a real process, with libfaketime. Its monotonic clock is left alone.

Envoy hangs at its start under libfaketime, so only Python services can be stepped.
"""

import sys
from pathlib import Path

_ROOTS = (Path("/"), Path(sys.prefix) / "unpacked" / "faketime")
_SITECUSTOMIZE = """
import os, sys
if "serve" in sys.orig_argv and "LD_PRELOAD" not in os.environ:
    os.execve(sys.executable, sys.orig_argv, os.environ | {environment!r})
"""


def library():
    """Its path, or None if the machine lacks it."""
    found = (path for root in _ROOTS for path in root.glob("usr/lib/*/faketime/libfaketimeMT.so.1"))
    return next(found, None)


class SteppedClock:
    """The clock of every process that is started with `environment`."""

    def __init__(self, file):
        self._file = file
        self.set_off_by(0)
        self.environment = {
            "LD_PRELOAD": str(library()),
            "FAKETIME_TIMESTAMP_FILE": str(file),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }

    def environment_for_up(self):
        """With this, `coinslot up` gives the clock to its services, and to nothing else."""
        script = _SITECUSTOMIZE.format(environment=self.environment)
        self._file.with_name("sitecustomize.py").write_text(script)
        return {"PYTHONPATH": str(self._file.parent)}

    def set_off_by(self, seconds):
        """The processes notice within two seconds."""
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{seconds:+}\n")
        draft.replace(self._file)
