"""Reads of accounts, as their owners and administrators see them."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.auth.v1 import users_pb2 as pb
from coinslot.auth.accounts.users import User
from coinslot.auth.tables import api_keys, guests, identities, sign_ins, users
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.security import emails

_MAX_LOOKED_UP = 500


async def describe(tx: Transaction, found: Sequence[User]) -> list[pb.User]:
    providers = defaultdict[UUID, set[str]](set)
    of_these = identities.c.user_id.in_([user.id for user in found])
    for row in await tx.execute(sa.select(identities).where(of_these)):
        providers[row.user_id].add(row.provider)
    return [
        pb.User(
            user_id=str(user.id),
            email=user.email or "",
            email_verified=user.email_proved,
            providers=sorted(providers[user.id]) + (["password"] if user.password_hash else []),
            state="active" if user.suspension_reason is None else "suspended",
            created_at=timestamp(user.created_at),
            guest=user.guest,
        )
        for user in found
    ]


async def search(tx: Transaction, text: str, suspended: bool, page: Page) -> pb.SearchUsersResponse:
    query = sa.select(users)
    if text:
        query = query.where(_matching(text))
    if suspended:
        query = query.where(users.c.suspension_reason.is_not(None))
    found, cursor = await page.fetch(tx, User, query, users.c.position)
    return pb.SearchUsersResponse(users=await describe(tx, found), next_cursor=cursor)


async def look_up(tx: Transaction, addresses: Sequence[str], ids: Sequence[UUID]) -> list[pb.User]:
    mailboxes = [emails.canonical(address) for address in addresses]
    query = (
        sa.select(users)
        .where(users.c.mailbox.in_(mailboxes) | users.c.id.in_(ids))
        .order_by(users.c.email_proved.desc(), users.c.position)
        .limit(_MAX_LOOKED_UP)
    )
    return await describe(tx, await fetch_all(tx, User, query))


def _matching(text: str) -> sa.ColumnElement[bool]:
    by_subject = users.c.id.in_(sa.select(identities.c.user_id).filter_by(subject=text))
    with contextlib.suppress(ValueError):
        merged = sa.select(guests.c.account_id).filter_by(id=UUID(text))
        return by_subject | (users.c.id == UUID(text)) | users.c.id.in_(merged)
    by_mailbox = users.c.mailbox == emails.canonical(text)
    return by_subject | by_mailbox | users.c.email.icontains(text, autoescape=True)


async def inspect(tx: Transaction, user: User, now: datetime) -> pb.InspectUserResponse:
    [described] = await describe(tx, [user])
    linked = await tx.execute(sa.select(identities).filter_by(user_id=user.id).order_by("provider"))
    activity = sa.select(sa.func.count(), sa.func.max(sign_ins.c.refreshed_at))
    live = activity.where(sign_ins.c.holder_id == user.id, sign_ins.c.expires_at > now)
    count, last_seen_at = (await tx.execute(live)).one()
    keys = sa.select(sa.func.count()).where(api_keys.c.user_id == user.id)
    return pb.InspectUserResponse(
        user=described,
        suspension_reason=user.suspension_reason or "",
        identities=[
            pb.Identity(provider=row.provider, subject=row.subject, mail_refused=row.mail_refused)
            for row in linked
        ],
        sign_ins=count,
        last_seen_at=timestamp(last_seen_at),
        api_keys=(await tx.execute(keys)).scalar_one(),
    )
