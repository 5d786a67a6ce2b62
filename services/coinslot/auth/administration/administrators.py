"""Administrators are no users, so no mailbox, provider or API key is a way in for them."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID, uuid4

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.auth.v1.admin_pb2 import Administrator
from coinslot.api.auth.v1.auth_pb2 import SignIn
from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.auth.accounts.users import valid_email
from coinslot.auth.administration import audit_log
from coinslot.auth.passwords.hashing import Hasher, check_length
from coinslot.auth.passwords.passwords import WrongPassword
from coinslot.auth.passwords.throttle import Throttle
from coinslot.auth.sign_ins import sign_ins
from coinslot.auth.sign_ins.sign_ins import Holder, SignIns
from coinslot.auth.tables import administrators
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.errors import Conflict, NotFound
from coinslot.chassis.rpc.wire import timestamp
from coinslot.chassis.telemetry import logs

MIN_PASSWORD_LENGTH = 12


async def create(
    database: Database, email: str, password: str, now: datetime, *, replace: bool = False
) -> UUID:
    """Make an administrator, or with `replace`, give one a new password."""
    email = valid_email(email).lower()
    check_length(password, MIN_PASSWORD_LENGTH)
    with Hasher() as hasher:
        hashed = {"password_hash": await hasher.hash(password)}
    upsert = (
        insert(administrators)
        .values(id=uuid4(), email=email, created_at=now, **hashed)
        .on_conflict_do_update(
            index_elements=["email"],
            set_=hashed,
            where=None if replace else administrators.c.password_hash.is_(None),
        )
    )
    async with database.transaction() as tx:
        admin_id: UUID | None = await tx.scalar(upsert.returning(administrators.c.id))
        if admin_id is None:
            raise Conflict(f"{email} is already an administrator. --replace sets a new password.")
        await sign_ins.end(tx, holder_id=admin_id)
        entry = AdminActed(action="coinslot admin create", occurred_at=timestamp(now), outcome="OK")
        entry.request.update({"email": email, "replace": replace})
        entry.after.update({"id": str(admin_id)})
        await audit_log.append(tx, entry)
    return admin_id


async def everyone(tx: Transaction) -> list[Administrator]:
    active = sa.select(administrators).where(administrators.c.password_hash.is_not(None))
    return [
        Administrator(id=str(row.id), email=row.email, created_at=timestamp(row.created_at))
        for row in await tx.execute(active.order_by("created_at", "email"))
    ]


async def remove(tx: Transaction, admin_id: UUID) -> Administrator:
    await advisory_lock(tx, "administrators")
    active = {UUID(admin.id): admin for admin in await everyone(tx)}
    if admin_id not in active:
        raise NotFound("There is no such administrator.")
    if len(active) == 1:
        raise Conflict("The last administrator can't be removed.")
    await tx.execute(administrators.update().filter_by(id=admin_id).values(password_hash=None))
    await sign_ins.end(tx, holder_id=admin_id)
    return active[admin_id]


@dataclass
class AdminLogin:
    database: Database
    sign_ins: SignIns
    hasher: Hasher
    throttle: Throttle
    clock: Clock

    async def log_in(self, email: str, password: str, address: str) -> SignIn:
        email = valid_email(email).lower()
        named = sa.select(administrators).filter_by(email=email)
        async with self.database.transaction() as tx:
            admin = (await tx.execute(named)).first()
        right = await self.hasher.matches(admin.password_hash if admin else None, password)
        async with self.database.transaction() as tx:
            # The administrator may have been removed, or given a new password, during the hashing.
            right = (await tx.execute(named.with_for_update())).first() == admin and right
            await self.throttle.guess(tx, f"admin {email}", address, right=right)
            entry = AdminActed(
                admin_id=str(admin.id) if admin else "",
                action="AdministratorService/AdminLogin",
                occurred_at=timestamp(self.clock.now()),
                address=address,
                outcome="OK" if right else WrongPassword.code,
                support_id=logs.support_id.get(),
            )
            await audit_log.append(tx, entry)
            if admin and right:
                return await self.sign_ins.start(tx, Holder(admin.id, sign_ins.ADMIN))
        raise WrongPassword
