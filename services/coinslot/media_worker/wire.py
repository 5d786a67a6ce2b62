"""Reads the fields of a request that name one of a few choices."""

from collections.abc import Collection
from typing import Any, TypeVar

from google.protobuf.message import Message

from coinslot.chassis.errors import Invalid

T = TypeVar("T", bound=str)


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
