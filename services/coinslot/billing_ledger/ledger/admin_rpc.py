"""CreditsAdminService: any user's credit, for an administrator.

A reason is free text and may name a person, so it goes to the audit log and not to the journal.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from coinslot.api.ledger.v1 import admin_pb2 as pb
from coinslot.billing_ledger.ledger import (
    audit,
    idempotency,
    lookups,
    mistaken_grants,
    operations,
    store,
)
from coinslot.billing_ledger.ledger.credits_rpc import CreditsRpc, credit_message, to_milli
from coinslot.billing_ledger.ledger.idempotency import R
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment

_MAX_KEY_LENGTH = 200


@dataclass(frozen=True)
class CreditsAdminRpc:
    database: Database
    catalog: Catalog
    clock: Clock
    credits: CreditsRpc

    async def grant_user_credit(
        self, request: pb.GrantUserCreditRequest, call: Call
    ) -> pb.GrantUserCreditResponse:
        key = AccountKey(UUID(request.user_id), self.catalog.unit_named(request.unit))
        expires_at = moment(request, "expires_at")
        kind = GrantKind.EXPIRING if expires_at else GrantKind.PERMANENT
        grant = Grant(kind, to_milli(request.amount), expires_at, reason="admin_grant")

        async def work(tx: Transaction, now: datetime) -> pb.GrantUserCreditResponse:
            await operations.require_not_deleted(tx, key.user_id)
            call.before = credit_message(*await store.settle_accounts(tx, now, [key]))
            credit = credit_message(await operations.grant_credit(tx, now, key, grant))
            call.after = credit
            return pb.GrantUserCreditResponse(grant_id=str(grant.id), credit=credit)

        return await self._once(request, call, pb.GrantUserCreditResponse, work)

    async def refund_user_charge(
        self, request: pb.RefundUserChargeRequest, call: Call
    ) -> pb.RefundUserChargeResponse:
        user_id, charge_id = UUID(request.user_id), UUID(request.charge_id)
        amount_milli = to_milli(request.amount) if request.HasField("amount") else None

        async def work(tx: Transaction, now: datetime) -> pb.RefundUserChargeResponse:
            key = await lookups.account_of(tx, user_id, "charge", charge_id)
            call.before = credit_message(*await store.settle_accounts(tx, now, [key]))
            refunded_milli, balance = await operations.refund(
                tx, now, user_id, charge_id, amount_milli, "admin_refund"
            )
            call.after = credit = credit_message(balance)
            return pb.RefundUserChargeResponse(refunded=refunded_milli / 1000, credit=credit)

        return await self._once(request, call, pb.RefundUserChargeResponse, work)

    async def take_back_user_grant(
        self, request: pb.TakeBackUserGrantRequest, call: Call
    ) -> pb.TakeBackUserGrantResponse:
        user_id, grant_id = UUID(request.user_id), UUID(request.grant_id)
        amount_milli = to_milli(request.amount) if request.HasField("amount") else None

        async def work(tx: Transaction, now: datetime) -> pb.TakeBackUserGrantResponse:
            key = await lookups.account_of(tx, user_id, "grant", grant_id)
            call.before = credit_message(*await store.settle_accounts(tx, now, [key]))
            taken_milli, balance = await mistaken_grants.take_back(
                tx, now, key, grant_id, amount_milli, spent_too=request.spent_too
            )
            call.after = credit = credit_message(balance)
            return pb.TakeBackUserGrantResponse(taken=taken_milli / 1000, credit=credit)

        return await self._once(request, call, pb.TakeBackUserGrantResponse, work)

    async def rebuild_user_credit(
        self, request: pb.RebuildUserCreditRequest, _: Call
    ) -> pb.RebuildUserCreditResponse:
        user_id = await self._known(request.user_id)
        async with self.database.transaction() as tx:
            corrected = await audit.rebuild(tx, user_id)
        found = await self.credits.credits_of(user_id)
        return pb.RebuildUserCreditResponse(corrected=corrected, credits=found)

    async def list_user_credits(
        self, request: pb.ListUserCreditsRequest, _: Call
    ) -> pb.ListUserCreditsResponse:
        user_id = await self._known(request.user_id)
        return pb.ListUserCreditsResponse(credits=await self.credits.credits_of(user_id))

    async def list_user_history(
        self, request: pb.ListUserHistoryRequest, _: Call
    ) -> pb.ListUserHistoryResponse:
        user_id = await self._known(request.user_id)
        entries, cursor = await self.credits.history_of(user_id, request)
        return pb.ListUserHistoryResponse(entries=entries, next_cursor=cursor)

    async def _known(self, user_id: str) -> UUID:
        async with self.database.transaction() as tx:
            await lookups.require_known(tx, UUID(user_id))
        return UUID(user_id)

    async def _once(
        self,
        request: pb.GrantUserCreditRequest
        | pb.RefundUserChargeRequest
        | pb.TakeBackUserGrantRequest,
        call: Call,
        reply_type: type[R],
        work: Callable[[Transaction, datetime], Awaitable[R]],
    ) -> R:
        if not request.reason.strip():
            raise Invalid("reason is required.", field="reason")
        key = request.idempotency_key or call.metadata.get("idempotency-key", "")
        if not 0 < len(key) <= _MAX_KEY_LENGTH:
            raise Invalid(
                "idempotency_key, or the header Idempotency-Key, must have 1 to"
                f" {_MAX_KEY_LENGTH} characters.",
                field="idempotency_key",
            )
        request.idempotency_key = key
        user_id, now = await self._known(request.user_id), self.clock.now()
        write = idempotency.Write.of(user_id, f"admin:{key}", request)
        async with self.database.transaction() as tx:
            return await idempotency.once(tx, now, write, reply_type, lambda: work(tx, now))
