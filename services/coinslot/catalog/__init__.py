"""The catalog: the operator's one file that says what is counted, sold and given to whom."""

from coinslot.catalog.file import DEFAULT, load
from coinslot.catalog.model import (
    AI_MINUTES,
    GPU_SECONDS,
    JOBS,
    TOKENS,
    UNLIMITED,
    Catalog,
    Tier,
    Trial,
    milli,
)

__all__ = [
    "AI_MINUTES",
    "DEFAULT",
    "GPU_SECONDS",
    "JOBS",
    "TOKENS",
    "UNLIMITED",
    "Catalog",
    "Tier",
    "Trial",
    "load",
    "milli",
]
