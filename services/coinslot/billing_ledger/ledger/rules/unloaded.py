"""The part of a large account that a write leaves in the database."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID


@dataclass(frozen=True, slots=True)
class Unloaded:
    """Totals of the grants and charges that are in play and not loaded. None of them is due."""

    free_milli: int = 0
    held_milli: int = 0
    debt_milli: int = 0
    # Grants are counted only for a write that adds credit.
    grants: int = 0
    holds: int = 0
    holds_expire_at: datetime | None = None
    # The unloaded grants drain after this loaded one, and expire no sooner.
    after_grant_id: UUID | None = None


NOTHING = Unloaded()
