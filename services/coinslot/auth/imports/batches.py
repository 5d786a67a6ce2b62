"""Imports a batch of rows, in the same few statements however many there are."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from coinslot.api.auth.v1 import imports_pb2 as pb
from coinslot.auth.accounts import imported_users
from coinslot.auth.accounts.imported_users import ImportedUser
from coinslot.auth.imports.rows import RowRules
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.errors import Invalid
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.security import emails

# A subject is surer than an address, which may have changed hands since.
_OWNERS = sa.text("""
    SELECT waiting.id, coalesce(
        (SELECT user_id FROM identities i
            WHERE i.subject = waiting.subject AND i.provider = waiting.provider),
        (SELECT id FROM users u WHERE u.mailbox = waiting.mailbox AND u.email_proved))
    FROM unnest(:ids, :providers, :subjects, :mailboxes) AS waiting (id, provider, subject, mailbox)
""").bindparams(
    sa.bindparam("ids", type_=ARRAY(sa.Uuid)),
    *(sa.bindparam(name, type_=ARRAY(sa.Text)) for name in ("providers", "subjects", "mailboxes")),
)


@dataclass(frozen=True)
class BatchImport:
    database: Database
    outbox: Outbox
    rules: RowRules

    async def run(self, rows: Sequence[pb.ImportRow], *, dry_run: bool) -> pb.ImportUsersResponse:
        reply = pb.ImportUsersResponse()
        # Checking a thousand addresses would hold up sign-ins for a noticeable time.
        checked = await asyncio.to_thread(self._check, rows, reply)
        async with self.database.transaction() as tx:
            await advisory_lock(tx, "user_import")
            # The table grows from nothing while this runs, and a cached plan would scan all of it.
            await tx.execute(sa.text("SET LOCAL enable_seqscan = off"))
            keys = [key for row in checked.values() for key in row.keys]
            stored = await imported_users.lock_sharing_a_key(tx, keys)
            changed, unchanged = _compare(checked, stored, reply)
            if not (dry_run or reply.faults):
                await imported_users.save(tx, changed)
                owners = await _existing_owners(tx, changed + unchanged)
                await imported_users.claim(tx, self.outbox, owners)
        for unit in self.rules.catalog.units:
            reply.credits[unit] = sum(row.credits_milli.get(unit, 0) for row in changed) / 1000
        return reply

    def _check(
        self, rows: Sequence[pb.ImportRow], reply: pb.ImportUsersResponse
    ) -> dict[int, ImportedUser]:
        checked = {}
        for index, row in enumerate(rows):
            try:
                checked[index] = self.rules.checked(row)
            except Invalid as fault:
                reply.faults.add(index=index, cause=fault.detail)
        return checked


def _compare(
    checked: Mapping[int, ImportedUser],
    stored: Sequence[ImportedUser],
    reply: pb.ImportUsersResponse,
) -> tuple[list[ImportedUser], list[ImportedUser]]:
    """Count each row's outcome in the reply. Gives the rows to save, and the others that wait."""
    by_key = {key: row for row in stored for key in row.keys}
    changed, unchanged, seen = [], [], set[str]()
    for index, row in checked.items():
        matches = {by_key[key].id: by_key[key] for key in row.keys if key in by_key}
        old = next(iter(matches.values()), None)
        keys = {*row.keys, *(old.keys if old else ())}
        if cause := _conflict(row, list(matches.values()), repeated=not seen.isdisjoint(keys)):
            reply.faults.add(index=index, cause=cause)
        elif old is None:
            reply.added += 1
            changed.append(row)
        elif old.user_id:
            if old == replace(row, id=old.id, user_id=old.user_id, email=None, subject=None):
                reply.unchanged += 1
            else:
                reply.too_late.append(index)
        elif old == replace(row, id=old.id):
            reply.unchanged += 1
            unchanged.append(old)
        else:
            reply.updated += 1
            changed.append(replace(row, id=old.id))
        seen |= keys
    return changed, unchanged


def _conflict(row: ImportedUser, matches: Sequence[ImportedUser], *, repeated: bool) -> str:
    if repeated:
        return "An earlier row is for the same person or Stripe customer."
    for old in matches:
        if {row.email_key, row.subject_key}.isdisjoint(old.keys):
            return "stripe_customer was already imported for another person."
    if len(matches) > 1:
        return "The email and the subject were already imported as two different people."
    return ""


async def _existing_owners(tx: Transaction, rows: Sequence[ImportedUser]) -> dict[UUID, UUID]:
    """The accounts that have already proved a row's subject or address, by the row's id."""
    columns = {
        "ids": [row.id for row in rows],
        "providers": [row.provider for row in rows],
        "subjects": [row.subject for row in rows],
        "mailboxes": [row.email and emails.canonical(row.email) for row in rows],
    }
    return {row_id: owner for row_id, owner in await tx.execute(_OWNERS, columns) if owner}
