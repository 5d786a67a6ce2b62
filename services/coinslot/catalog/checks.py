"""What `coinslot doctor` checks of the catalog."""

from pathlib import Path

from coinslot.catalog.file import load
from coinslot.chassis.checks import Check


def loads(path: Path | None) -> Check:
    async def run() -> str:
        catalog = load(path)
        return f"{len(catalog.units)} units, {len(catalog.tiers)} tiers"

    return Check("catalog", run)
