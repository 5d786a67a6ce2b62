"""`make bench [ARGS="balance chunks"]`: one table of ratios, each measured within one run.

A benchmark is a module here with `async def measure(folder) -> list[Row]`. The folder is its own.
"""

import importlib
import pkgutil
import sys
import tempfile
from pathlib import Path

import uvloop
from rich import box
from rich.console import Console
from rich.table import Table

from tests.processes import forget_own_settings


def benchmarks():
    names = [m.name for m in pkgutil.iter_modules([Path(__file__).parent]) if m.name != "__main__"]
    modules = {name: importlib.import_module(f"tests.bench.{name}") for name in names}
    return {name: module.measure for name, module in modules.items() if hasattr(module, "measure")}


def main(chosen):
    forget_own_settings()
    known = benchmarks()
    if unknown := set(chosen) - known.keys():
        sys.exit(f"No benchmark is named {', '.join(unknown)}. There are: {', '.join(known)}.")
    table = Table("Path", "Measured", "Baseline", "Ratio", "Target", "Met", box=box.MARKDOWN)
    for name in chosen or known:
        print(f"Measuring {name}...", file=sys.stderr)
        with tempfile.TemporaryDirectory(prefix="coinslot-bench-") as folder:
            for row in uvloop.run(known[name](Path(folder))):
                table.add_row(*row.cells())
    Console(width=160, markup=False).print(table)


main(sys.argv[1:])
