"""ReversibleService: what is left to refund or to take back, so that a page offers no more."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.ledger.v1 import reversible_pb2 as pb
from coinslot.billing_ledger.ledger.rules.charges import ChargeKind
from coinslot.billing_ledger.ledger.tables import charges, grants
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class ReversibleRpc:
    database: Database
    clock: Clock

    async def get_reversible_amounts(
        self, request: pb.GetReversibleAmountsRequest, _: Call
    ) -> pb.GetReversibleAmountsResponse:
        user_id, reply = UUID(request.user_id), pb.GetReversibleAmountsResponse()
        refundable = sa.select(*charges.c["id", "charged_milli", "refunded_milli"]).where(
            charges.c.id.in_([*map(UUID, request.charge_ids)]),
            charges.c.user_id == user_id,
            charges.c.kind != ChargeKind.CLAWBACK,
        )
        # An expired grant keeps its `free_milli` until its account is next used.
        free = sa.case((grants.c.expires_at <= self.clock.now(), 0), else_=grants.c.free_milli)
        # The grants that `mistaken_grants.take_back` accepts.
        unspent = sa.select(grants.c.id, free).where(
            grants.c.id.in_([*map(UUID, request.grant_ids)]),
            grants.c.user_id == user_id,
            grants.c.period.is_(None),
            grants.c.reason.not_in(("purchase", "sandbox_purchase")),
        )
        async with self.database.transaction() as tx:
            for charge_id, charged_milli, refunded_milli in await tx.execute(refundable):
                reply.refundable[str(charge_id)] = (charged_milli - refunded_milli) / 1000
                reply.refunded[str(charge_id)] = refunded_milli / 1000
            for grant_id, free_milli in await tx.execute(unspent):
                reply.unspent[str(grant_id)] = free_milli / 1000
        return reply
