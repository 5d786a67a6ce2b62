"""The types of webhook, and what each says. The names and fields here are public interface."""

from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from google.protobuf.message import Message

from coinslot.api.auth.v1.events_pb2 import GuestChanged, UserCreated, UserDeleted
from coinslot.api.entitlement.v1.events_pb2 import TierChanged
from coinslot.api.ledger.v1.events_pb2 import CreditThresholdCrossed
from coinslot.api.media.v1.events_pb2 import JobEnded
from coinslot.api.payments.v1.events_pb2 import PaidTierChanged, PurchaseChanged, Standing
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.wire import whole_units
from coinslot.notifier.values import plain


class EventType(StrEnum):
    USER_CREATED = "user.created"
    USER_UPGRADED = "user.upgraded"
    USER_MERGED = "user.merged"
    USER_DELETED = "user.deleted"
    PURCHASE_COMPLETED = "purchase.completed"
    PURCHASE_REFUNDED = "purchase.refunded"
    PURCHASE_REFUND_REVERSED = "purchase.refund_reversed"
    SUBSCRIPTION_CHANGED = "subscription.changed"
    TIER_CHANGED = "tier.changed"
    CREDIT_LOW = "credit.low"
    CREDIT_EXHAUSTED = "credit.exhausted"
    JOB_ENDED = "job.ended"


class Payload(NamedTuple):
    type: EventType
    # Without `user_id`, which every webhook has.
    data: Mapping[str, object]


def types_matching(patterns: Iterable[str]) -> list[EventType]:
    """The types that an administrator named. A pattern may be a comma list, and may use `*`."""
    chosen: set[EventType] = set()
    for pattern in " ".join(patterns).replace(",", " ").lower().split():
        if not (matches := {kind for kind in EventType if fnmatchcase(kind, pattern)}):
            known = ", ".join(EventType)
            raise Invalid(f"types has {pattern}, which is none of {known}.", field="types")
        chosen |= matches
    return [kind for kind in EventType if kind in chosen]


def _fields(event: Message, *names: str) -> dict[str, object]:
    """The named fields as JSON values. An empty text and an unset time are null."""
    values = plain(event)
    return {name: None if values.get(name) == "" else values.get(name) for name in names}


def _user_created(event: UserCreated) -> Payload:
    return Payload(EventType.USER_CREATED, _fields(event, "email", "email_verified", "guest"))


def _guest_changed(event: GuestChanged) -> Payload | None:
    # A new guest is reported from `UserCreated`, and a merge from `UserDeleted`.
    return Payload(EventType.USER_UPGRADED, {}) if event.account_id == event.user_id else None


def _user_deleted(event: UserDeleted) -> Payload:
    if event.merged_into:
        return Payload(EventType.USER_MERGED, _fields(event, "merged_into"))
    return Payload(EventType.USER_DELETED, {})


_PURCHASE_TYPES = {
    PurchaseChanged.CHANGE_PAID: EventType.PURCHASE_COMPLETED,
    PurchaseChanged.CHANGE_REFUNDED: EventType.PURCHASE_REFUNDED,
    PurchaseChanged.CHANGE_REFUND_REVERSED: EventType.PURCHASE_REFUND_REVERSED,
}


def _purchase(event: PurchaseChanged) -> Payload:
    names = ("purchase_id", "provider", "receipt_id", "product", "quantity", "tier", "sandbox")
    amounts = {
        "credits": {unit: whole_units(each) for unit, each in sorted(event.credits_milli.items())},
        "amount": whole_units(event.amount_milli),
        "refunded_amount": whole_units(event.refunded_milli),
    }
    data = _fields(event, *names) | amounts | _fields(event, "currency", "fully_refunded")
    return Payload(_PURCHASE_TYPES[event.change], data)


def _subscription(event: PaidTierChanged) -> Payload | None:
    if not event.subscription:
        # A tier that was bought outright is reported as a purchase.
        return None
    data = {
        "subscription_id": event.id,
        "version": event.version,
        "status": Standing.Name(event.standing).removeprefix("STANDING_").lower(),
        **_fields(event, "provider", "product", "tier", "period_end", "cancel_at_period_end"),
    }
    return Payload(EventType.SUBSCRIPTION_CHANGED, data)


def _tier(event: TierChanged) -> Payload:
    return Payload(EventType.TIER_CHANGED, _fields(event, "tier", "previous_tier"))


def _credit(event: CreditThresholdCrossed) -> Payload:
    kind = EventType.CREDIT_EXHAUSTED if event.exhausted else EventType.CREDIT_LOW
    balance = {"balance": whole_units(event.balance_milli)}
    return Payload(kind, _fields(event, "unit", "resets_at") | balance)


def _job(event: JobEnded) -> Payload:
    names = ("job_id", "kind", "status", "error_code", *(["task"] if event.task else []))
    return Payload(EventType.JOB_ENDED, _fields(event, *names))


# The events that become webhooks. Each has a `user_id`.
PAYLOADS: dict[type[Message], Callable[[Any], Payload | None]] = {
    UserCreated: _user_created,
    GuestChanged: _guest_changed,
    UserDeleted: _user_deleted,
    PurchaseChanged: _purchase,
    PaidTierChanged: _subscription,
    TierChanged: _tier,
    CreditThresholdCrossed: _credit,
    JobEnded: _job,
}
