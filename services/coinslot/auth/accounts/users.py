"""The users table. Whoever changes a user, or signs one in, holds the lock on their row."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

import email_validator
import sqlalchemy as sa

from coinslot.auth.tables import users
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import Invalid


@dataclass(frozen=True)
class User:
    id: UUID
    position: int
    created_at: datetime
    # As it was written, for sending; and in its canonical form, for comparing.
    email: str | None
    mailbox: str | None
    # Any number of accounts can claim a mailbox, and one can prove it.
    email_proved: bool
    password_hash: str | None
    password_resets: int
    # Of an invitation, kept until the user has proved who they are.
    invite_digest: str
    # A digest of what other services were last told.
    announced: str | None
    suspension_reason: str | None
    # True until they first sign in.
    guest: bool


def valid_email(text: str) -> str:
    """An address that mail can be sent to."""
    try:
        checked = email_validator.validate_email(
            text.strip(), check_deliverability=False, test_environment=True
        )
    except email_validator.EmailNotValidError:
        # The library's own words can quote the address.
        raise Invalid("email must be an address like ada@example.com.", field="email") from None
    return checked.normalized


async def lock_mailbox(tx: Transaction, mailbox: str) -> None:
    """Taken before any user's row, by whoever looks for a mailbox's owner or becomes it."""
    await advisory_lock(tx, f"mailbox:{mailbox}")


async def find(tx: Transaction, *, lock: bool = True, **matching: object) -> User | None:
    query = sa.select(users).filter_by(**matching)
    return await _first(tx, query.with_for_update() if lock else query)


async def owner_of(tx: Transaction, mailbox: str, *, lock: bool = False) -> User | None:
    return await find(tx, lock=lock, mailbox=mailbox, email_proved=True)


async def first_claimant(tx: Transaction, mailbox: str) -> User | None:
    """Whom a reset is for. An account that a provider made counts only if it proved the address."""
    counts = users.c.email_proved | users.c.password_hash.is_not(None)
    return await _first(tx, sa.select(users).filter_by(mailbox=mailbox).where(counts))


async def _first(tx: Transaction, query: sa.Select[*tuple[Any, ...]]) -> User | None:
    """Of several, the one who has proved their address, or else the oldest."""
    query = query.order_by(users.c.email_proved.desc(), users.c.position).limit(1)
    row = (await tx.execute(query)).mappings().first()
    return User(**row) if row else None


async def create(tx: Transaction, now: datetime, **columns: object) -> User:
    insert = users.insert().values(id=uuid4(), created_at=now, **columns)
    return User(**(await tx.execute(insert.returning(users))).mappings().one())


async def change(tx: Transaction, user: User, **columns: object) -> User:
    update = users.update().filter_by(id=user.id).values(**columns)
    return User(**(await tx.execute(update.returning(users))).mappings().one())
