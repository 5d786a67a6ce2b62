"""Whether a flag is on for a user."""

import hashlib
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

_BUCKETS_PER_PERCENT = 100


@dataclass(frozen=True, slots=True)
class Flag:
    name: str
    description: str = ""
    enabled: bool = True
    percentage: float = 100
    expires_at: datetime | None = None

    def is_on(self, user_id: UUID, now: datetime, *, allow_listed: bool = False) -> bool:
        if not self.enabled:
            return False
        if allow_listed:
            return True
        if self.expires_at and self.expires_at <= now:
            return False
        if not 0 < self.percentage < 100:
            return bool(self.percentage)
        return self._bucket(user_id) < round(self.percentage * _BUCKETS_PER_PERCENT)

    def _bucket(self, user_id: UUID) -> int:
        # The name is in the hash, so that the same users are not first in every rollout.
        digest = hashlib.sha256(self.name.encode() + user_id.bytes).digest()
        return int.from_bytes(digest[:8]) % (100 * _BUCKETS_PER_PERCENT)
