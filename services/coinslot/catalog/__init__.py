"""The catalog: the operator's one file that says what is counted, sold and given to whom."""

from coinslot.catalog.file import DEFAULT, load
from coinslot.catalog.model import Catalog
from coinslot.catalog.modules import AI_MINUTES, GPU_SECONDS, JOBS, TOKENS, Module
from coinslot.catalog.tables import milli
from coinslot.catalog.tiers import UNLIMITED, Tier, Trial

__all__ = [
    "AI_MINUTES",
    "DEFAULT",
    "GPU_SECONDS",
    "JOBS",
    "TOKENS",
    "UNLIMITED",
    "Catalog",
    "Module",
    "Tier",
    "Trial",
    "load",
    "milli",
]
