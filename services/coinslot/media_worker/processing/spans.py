"""Checks a stretch of time that a request names."""

from coinslot.chassis.errors import Invalid
from coinslot.media_worker.errors import EmptyProject


def check_span(start_ms: int, end_ms: int, duration_ms: int, of: str = "project") -> None:
    if not duration_ms:
        raise EmptyProject
    length = f"the {of} is {duration_ms} ms long"
    if not 0 <= start_ms < duration_ms:
        raise Invalid(f"start_ms must be from 0 to {duration_ms - 1}: {length}.", field="start_ms")
    if not 0 < end_ms <= duration_ms:
        raise Invalid(f"end_ms must be from 1 to {duration_ms}: {length}.", field="end_ms")
    if end_ms <= start_ms:
        raise Invalid("end_ms must be after start_ms.", field="end_ms")
