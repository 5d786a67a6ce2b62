"""The one log of what administrators do, in any service. PostgreSQL lets nobody change it."""

import contextlib
from collections.abc import Iterator
from datetime import UTC
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.json_format import MessageToDict

from coinslot.api.auth.v1 import admin_pb2 as pb
from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.auth.tables import administrators, audit_log
from coinslot.chassis import contract
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import Columns
from coinslot.chassis.events.consumer import Delivery
from coinslot.chassis.rpc.wire import moment, timestamp

_TEXTS = ("action", "user_id", "address", "outcome", "support_id")
_OBJECTS = ("request", "before", "after")


async def append(tx: Transaction, entry: AdminActed) -> None:
    row = {name: getattr(entry, name) for name in _TEXTS}
    row |= {name: MessageToDict(getattr(entry, name)) for name in _OBJECTS}
    admin_id = UUID(entry.admin_id) if entry.admin_id else None
    occurred_at = entry.occurred_at.ToDatetime(UTC)
    await tx.execute(audit_log.insert().values(admin_id=admin_id, occurred_at=occurred_at, **row))


async def receive(database: Database, entry: AdminActed, delivery: Delivery) -> None:
    async with database.transaction() as tx:
        if await delivery.is_first(tx):
            await append(tx, entry)


async def search(tx: Transaction, wanted: pb.SearchAuditLogRequest) -> pb.SearchAuditLogResponse:
    page = Page.of(wanted.cursor, wanted.limit)
    query = (
        sa.select(audit_log, administrators.c.email)
        .outerjoin(administrators, administrators.c.id == audit_log.c.admin_id)
        .where(*_conditions(wanted))
    )
    entries, cursor = await page.fetch(tx, _entry, query, audit_log.c.position)
    return pb.SearchAuditLogResponse(entries=entries, next_cursor=cursor)


def _conditions(wanted: pb.SearchAuditLogRequest) -> Iterator[sa.ColumnElement[bool]]:
    log = audit_log.c
    if admin := wanted.admin.strip().lower():
        who = administrators.c.email == admin
        with contextlib.suppress(ValueError):
            who = log.admin_id == UUID(admin)
        yield who
    if wanted.user_id:
        yield log.user_id == wanted.user_id.lower()
    if action := wanted.action.strip():
        yield log.action.icontains(action, autoescape=True)
    if outcome := wanted.outcome.strip():
        yield log.outcome == outcome.upper()
    if text := wanted.text.strip():
        everything = sa.func.concat_ws(" ", *log[(*_TEXTS, *_OBJECTS)], type_=sa.Text)
        yield everything.icontains(text, autoescape=True)
    if since := moment(wanted, "since"):
        yield log.occurred_at >= since
    if until := moment(wanted, "until"):
        yield log.occurred_at < until
    if wanted.changes_only:
        yield log.action.not_in(_reading_actions())


def _reading_actions() -> list[str]:
    """An export only reads, but it hands over all of a person's data, so it is never left out."""
    return [
        rpc.short_name
        for rpc in contract.rpcs().values()
        if (rpc.only_reads and rpc.method.name != "ExportUser") or rpc.method.name == "LookUpUsers"
    ]


def _entry(row: Columns) -> pb.AuditEntry:
    return pb.AuditEntry(
        admin_id=str(row["admin_id"] or ""),
        admin_email=row["email"],
        occurred_at=timestamp(row["occurred_at"]),
        **{name: row[name] for name in (*_TEXTS, *_OBJECTS)},
    )
