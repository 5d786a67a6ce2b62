"""The catalog: the operator's one file that says what is counted, sold and given to whom."""

from coinslot.catalog.file import DEFAULT, load
from coinslot.catalog.model import GPU_SECONDS, UNLIMITED, Catalog, Tier, Trial, milli

__all__ = ["DEFAULT", "GPU_SECONDS", "UNLIMITED", "Catalog", "Tier", "Trial", "load", "milli"]
