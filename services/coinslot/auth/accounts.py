"""Finds the user behind an identity, signing them up the first time."""

from dataclasses import dataclass
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.api.entitlement.v1.entitlement_pb2 import EnrolRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.auth.root_secret import RootSecret
from coinslot.auth.tables import identities, users
from coinslot.chassis.background import logging_failure
from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Database, advisory_lock
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.wire import timestamp

_ENROL_TIMEOUT_SECONDS = 5


@dataclass
class Accounts:
    database: Database
    outbox: Outbox
    entitlement: EntitlementServiceStub
    secret: RootSecret
    clock: Clock

    async def sign_in(self, provider: str, subject: str) -> UUID:
        async with self.database.transaction() as tx:
            await advisory_lock(tx, f"identity:{provider}:{subject}")
            identity = {"provider": provider, "subject": subject}
            user_id: UUID | None = await tx.scalar(
                sa.select(identities.c.user_id).filter_by(**identity)
            )
            new, user_id = user_id is None, user_id or uuid4()
            user = UserIdentified(user_id=str(user_id), occurred_at=timestamp(self.clock.now()))
            user.person_keys.append(self.secret.derive("person", f"{provider} {subject}"))
            if new:
                await tx.execute(users.insert().values(id=user_id, created_at=self.clock.now()))
                await tx.execute(identities.insert().values(user_id=user_id, **identity))
                await self.outbox.publish(tx, user)
        # The call puts the credit there for the very next request; the event covers its failure.
        with logging_failure("enrol"):
            request = EnrolRequest(user=user)
            await self.entitlement.Enrol(request, timeout=_ENROL_TIMEOUT_SECONDS)
        return user_id
