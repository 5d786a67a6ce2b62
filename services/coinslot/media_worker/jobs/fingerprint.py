"""Tells a repeat of a request from another request with the same idempotency key."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID


@dataclass(frozen=True)
class RequestContent:
    kind: str
    # What the request sets, as JSON values. Leave out whatever is unset, or give None for it:
    # then adding a field to the request changes no stored fingerprint.
    fields: Mapping[str, object]
    # The first release hashed a `repr()`, and its jobs are still stored. A kind that it had gives
    # that text here, and must never change it. Later kinds give none.
    released_repr: str = ""

    def fingerprint(self, project_id: UUID | None) -> str:
        fields = {name: value for name, value in self.fields.items() if value is not None}
        return _sha256(json.dumps([self.kind, str(project_id or ""), fields], sort_keys=True))

    def matches(self, project_id: UUID | None, stored: str) -> bool:
        released = _sha256(f"({project_id!r}, {self.released_repr})")
        return stored in (self.fingerprint(project_id), released)


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
