"""Request fields that several RPCs share, checked and made tidy."""

from collections.abc import Collection, Iterable
from datetime import datetime
from uuid import UUID

from google.protobuf.message import Message

from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.wire import moment


def one_of(choices: Collection[str], text: str, field: str) -> str:
    choice = text.strip().lower()
    if choice not in choices:
        raise Invalid(f"{field} must be one of {', '.join(choices)}.", field=field)
    return choice


def future_end(request: Message, now: datetime) -> datetime | None:
    expires_at = moment(request, "expires_at")
    if expires_at and expires_at <= now:
        raise Invalid("expires_at must be in the future.", field="expires_at")
    return expires_at


def user_ids(texts: Iterable[str]) -> list[UUID]:
    """The ids without repeats, in the order given."""
    found = {}
    for place, text in enumerate(texts):
        try:
            found[UUID(text.strip())] = place
        except ValueError:
            raise Invalid(f"user_ids[{place}] must be a valid UUID.", field="user_ids") from None
    return list(found)
