"""Invitations to the beta. A user redeems one by sending its secret and proving its address."""

import hashlib
import secrets
from datetime import datetime, timedelta

import sqlalchemy as sa

from coinslot.chassis.db.database import Transaction
from coinslot.entitlement.members.store import Member
from coinslot.entitlement.tables import invitations
from coinslot.entitlement.tiers import store
from coinslot.entitlement.tiers.rules import Reason, Source

LIFE = timedelta(hours=24)
# If the secret was sent in time, the address may be proved this long after the invitation expires.
_PROOF_WAIT = timedelta(days=30)


async def issue(tx: Transaction, canonical_email: str, expires_at: datetime) -> str:
    """A new invitation's secret. Only its digest is kept."""
    secret = secrets.token_urlsafe(24)
    digest = hashlib.sha256(secret.encode()).hexdigest()
    row = {"digest": digest, "canonical_email": canonical_email, "expires_at": expires_at}
    await tx.execute(invitations.insert().values(row))
    return secret


async def was_open(tx: Transaction, digest: str, brought_at: datetime) -> bool:
    in_time = (invitations.c.digest == digest) & (invitations.c.expires_at > brought_at)
    return bool(digest and await tx.scalar(sa.select(sa.exists().where(in_time))))


async def redeem(tx: Transaction, member: Member, now: datetime) -> None:
    if not (member.invite_digest and member.canonical_email):
        return
    theirs = {"digest": member.invite_digest, "canonical_email": member.canonical_email}
    if (await tx.execute(invitations.delete().filter_by(**theirs))).rowcount:
        await forget(tx, member.canonical_email)
        await store.give(tx, now, [member.user_id], Source.BETA, Reason.BETA, "", None)


async def forget(tx: Transaction, canonical_email: str | None) -> None:
    await tx.execute(invitations.delete().filter_by(canonical_email=canonical_email))


async def forget_old(tx: Transaction, now: datetime) -> None:
    await tx.execute(invitations.delete().where(invitations.c.expires_at <= now - _PROOF_WAIT))
