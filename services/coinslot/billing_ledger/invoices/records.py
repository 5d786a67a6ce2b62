"""Invoices, their items, and requests to pay them. `tables.py` describes the fields."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID


@dataclass(frozen=True)
class Invoice:
    id: UUID
    position: int
    user_id: UUID
    total_minor: int
    currency: str
    opened_at: datetime
    grace_ends_at: datetime
    paid_at: datetime | None
    voided_at: datetime | None
    status: str
    method: str | None
    pay_key: UUID
    intent_id: str | None
    card_error: str
    tries: int

    @property
    def number(self) -> str:
        return f"{self.position:06}"


@dataclass(frozen=True)
class Item:
    position: int
    user_id: UUID
    kind: str
    description: str
    amount_minor: int
    currency: str
    starts_at: datetime
    ends_at: datetime
    resource_id: UUID | None
    invoice_id: UUID | None


@dataclass(frozen=True)
class LightningRequest:
    bolt11: str
    satoshis: int
    expires_at: datetime
