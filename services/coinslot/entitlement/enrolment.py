"""Welcomes a new user."""

from dataclasses import dataclass
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.catalog import Catalog, milli
from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Database
from coinslot.chassis.errors import Error
from coinslot.entitlement.tables import members


@dataclass
class Enrolment:
    database: Database
    ledger: LedgerServiceStub
    catalog: Catalog
    clock: Clock

    async def enrol(self, user_id: UUID) -> None:
        if await self.database.fetch("SELECT FROM members WHERE user_id = $1", user_id):
            return
        # The row comes last, so that a crash on the way leads to a repeat and not to a loss.
        for unit, amount in self.catalog.welcome_credit.items():
            if amount:
                await self._welcome(user_id, unit, milli(amount))
        async with self.database.transaction() as tx:
            member = insert(members).values(user_id=user_id, enrolled_at=self.clock.now())
            await tx.execute(member.on_conflict_do_nothing())

    async def _welcome(self, user_id: UUID, unit: str, amount_milli: int) -> None:
        grant = ledger_pb2.GrantCreditRequest(
            user_id=str(user_id),
            unit=unit,
            amount_milli=amount_milli,
            kind=ledger_pb2.GRANT_KIND_PERMANENT,
            reason="welcome",
            idempotency_key=f"welcome:{unit}",
        )
        try:
            await self.ledger.GrantCredit(grant)
        except Error as error:
            # It was granted before the catalog's amount changed.
            if error.code != "IDEMPOTENCY_KEY_REUSED":
                raise
