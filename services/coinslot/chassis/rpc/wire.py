"""Times, amounts and choices, as they cross between protobuf and Python."""

from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any, TypeVar

from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.chassis.errors import Invalid

T = TypeVar("T", bound=str)

# Far enough from the end of `datetime` for any period to be added.
_YEAR_9000 = datetime(9000, 1, 1, tzinfo=UTC).timestamp()


def moment(request: Message, field: str) -> datetime | None:
    if not request.HasField(field):
        return None
    stamp: Timestamp = getattr(request, field)
    if not (0 <= stamp.seconds < _YEAR_9000 and 0 <= stamp.nanos < 10**9):
        raise Invalid(f"{field} must be between the years 1970 and 8999.", field=field)
    return stamp.ToDatetime(UTC)


def timestamp(when: datetime | None) -> Timestamp | None:
    if when is None:
        return None
    stamp = Timestamp()
    stamp.FromDatetime(when)
    return stamp


def whole_units(amount_milli: int) -> float:
    """For JSON. It has no fraction unless it needs one, so a typed decoder can read an integer."""
    return amount_milli / 1000 if amount_milli % 1000 else amount_milli // 1000


def choice(request: Message, field: str, choices: Collection[T]) -> T | None:
    """None if the field is empty."""
    text = "".join(getattr(request, field).split()).lower()
    for option in choices:
        if option == text:
            return option
    if text:
        raise Invalid(f"{field} must be one of {', '.join(choices)}.", field=field)
    return None


def given(request: Message, *fields: str) -> dict[str, Any]:
    """The named optional fields that the request sets, with their values."""
    return {field: getattr(request, field) for field in fields if request.HasField(field)}
