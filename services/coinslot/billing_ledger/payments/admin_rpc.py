"""PaymentsAdminService."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.payments.v1 import payments_admin_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.credit_codes import CreditCode, CreditCodes
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import STATUSES, InboxEntry
from coinslot.billing_ledger.payments.reconciliation import Reconciliation
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp


@dataclass(frozen=True)
class PaymentsAdminRpc:
    deps: PaymentDependencies
    reconciliation: Reconciliation

    async def list_inbox_entries(
        self, request: pb.ListInboxEntriesRequest, _: Call
    ) -> pb.ListInboxEntriesResponse:
        entries, cursor = await self.deps.inbox.list(
            Page.of(request.cursor, request.limit),
            status=_status(request.status),
            user_id=request.user_id and UUID(request.user_id),
            key=request.key.strip(),
        )
        return pb.ListInboxEntriesResponse(entries=map(_entry, entries), next_cursor=cursor)

    async def get_inbox_entry(
        self, request: pb.GetInboxEntryRequest, call: Call
    ) -> pb.GetInboxEntryResponse:
        entry = _entry(await self.deps.inbox.get(UUID(request.id)))
        call.affected_user_id = entry.user_id
        return pb.GetInboxEntryResponse(entry=entry)

    async def replay_inbox_entry(
        self, request: pb.ReplayInboxEntryRequest, call: Call
    ) -> pb.ReplayInboxEntryResponse:
        call.before = _entry(await self.deps.inbox.get(UUID(request.id)))
        call.after = entry = _entry(await self.deps.inbox.replay(UUID(request.id)))
        call.affected_user_id = entry.user_id
        return pb.ReplayInboxEntryResponse(entry=entry)

    async def list_user_purchases(
        self, request: pb.ListUserPurchasesRequest, _: Call
    ) -> pb.ListUserPurchasesResponse:
        page = Page.of(request.cursor, request.limit)
        async with self.deps.database.transaction() as tx:
            found, cursor = await self.deps.purchases.history(tx, UUID(request.user_id), page)
        listed = filter(None, map(messages.purchase, found))
        return pb.ListUserPurchasesResponse(purchases=listed, next_cursor=cursor)

    async def get_reconciliation(
        self, _request: pb.GetReconciliationRequest, _: Call
    ) -> pb.GetReconciliationResponse:
        last = await self.reconciliation.last()
        if last is None:
            return pb.GetReconciliationResponse()
        return pb.GetReconciliationResponse(
            finished_at=timestamp(last.finished_at),
            repair_count=last.repair_count,
            repairs=last.repairs,
            problem_count=last.problem_count,
            problems=last.problems,
        )

    async def create_credit_code(
        self, request: pb.CreateCreditCodeRequest, _: Call
    ) -> pb.CreateCreditCodeResponse:
        credits_milli = {
            self.deps.catalog.unit_named(unit): round(amount * 1000)
            for unit, amount in request.credits.items()
        }
        code = await CreditCodes(self.deps).create(
            request.code,
            credits_milli,
            moment(request, "expires_at"),
            request.max_redemptions or None,
        )
        return pb.CreateCreditCodeResponse(credit_code=_code(code))

    async def list_credit_codes(
        self, request: pb.ListCreditCodesRequest, _: Call
    ) -> pb.ListCreditCodesResponse:
        codes, cursor = await CreditCodes(self.deps).list(Page.of(request.cursor, request.limit))
        return pb.ListCreditCodesResponse(credit_codes=map(_code, codes), next_cursor=cursor)

    async def end_credit_code(
        self, request: pb.EndCreditCodeRequest, _: Call
    ) -> pb.EndCreditCodeResponse:
        code = await CreditCodes(self.deps).end(UUID(request.id))
        return pb.EndCreditCodeResponse(credit_code=_code(code))


def _status(typed: str) -> str:
    status = typed.strip().lower()
    if status and status not in STATUSES:
        raise Invalid(f"status must be one of {', '.join(STATUSES)}.", field="status")
    return status


def _entry(entry: InboxEntry) -> pb.InboxEntry:
    message = pb.InboxEntry(
        id=str(entry.id),
        kind=entry.kind,
        key=entry.key,
        type=entry.type,
        user_id=str(entry.user_id or ""),
        status=entry.status,
        failures=entry.failures,
        error=entry.error,
        received_at=timestamp(entry.received_at),
        due_at=timestamp(entry.due_at if entry.status == "pending" else None),
    )
    message.fact.update(entry.fact)
    return message


def _code(code: CreditCode) -> pb.CreditCode:
    return pb.CreditCode(
        id=str(code.id),
        code=code.code,
        credits=messages.whole(code.credits),
        expires_at=timestamp(code.expires_at),
        max_redemptions=code.max_redemptions or 0,
        redemptions=code.redemptions,
    )
