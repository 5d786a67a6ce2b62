"""CreditsService: a user's own credit, in the whole units that an app shows."""

from dataclasses import dataclass
from decimal import Decimal
from typing import TypeVar
from uuid import UUID

from coinslot.api.ledger.v1 import credits_pb2 as pb
from coinslot.api.ledger.v1.admin_pb2 import ListUserHistoryRequest
from coinslot.billing_ledger.ledger import history, operations
from coinslot.billing_ledger.ledger.balances import Balances
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.ledger.rules.journal import EntryKind
from coinslot.catalog import GPU_SECONDS, Catalog, milli
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import moment, timestamp

R = TypeVar("R", pb.GetBalanceResponse, pb.AddCreditsResponse, pb.SetCreditsResponse)


@dataclass(frozen=True)
class CreditsRpc:
    database: Database
    catalog: Catalog
    clock: Clock
    balances: Balances

    async def get_balance(self, _: pb.GetBalanceRequest, call: Call) -> pb.GetBalanceResponse:
        [balance] = await self.balances.read(call.user_id, [GPU_SECONDS])
        return _gpu_time(pb.GetBalanceResponse, balance)

    async def add_credits(self, request: pb.AddCreditsRequest, call: Call) -> pb.AddCreditsResponse:
        key = AccountKey(call.user_id, GPU_SECONDS)
        grant = Grant(GrantKind.PERMANENT, to_milli(request.seconds), reason="development_add")
        async with self.database.transaction() as tx:
            balance = await operations.grant_credit(tx, self.clock.now(), key, grant)
        return _gpu_time(pb.AddCreditsResponse, balance)

    async def set_credits(self, request: pb.SetCreditsRequest, call: Call) -> pb.SetCreditsResponse:
        key = AccountKey(call.user_id, GPU_SECONDS)
        async with self.database.transaction() as tx:
            balance = await operations.set_available(
                tx, self.clock.now(), key, to_milli(request.seconds), reason="development_set"
            )
        return _gpu_time(pb.SetCreditsResponse, balance)

    async def list_credits(self, _: pb.ListCreditsRequest, call: Call) -> pb.ListCreditsResponse:
        return pb.ListCreditsResponse(credits=await self.credits_of(call.user_id))

    async def list_history(
        self, request: pb.ListHistoryRequest, call: Call
    ) -> pb.ListHistoryResponse:
        entries, cursor = await self.history_of(call.user_id, request)
        return pb.ListHistoryResponse(entries=entries, next_cursor=cursor)

    async def credits_of(self, user_id: UUID) -> list[pb.Credit]:
        found = await self.balances.read(user_id, list(self.catalog.units))
        return [credit_message(balance) for balance in found]

    async def history_of(
        self, user_id: UUID, request: pb.ListHistoryRequest | ListUserHistoryRequest
    ) -> tuple[list[pb.HistoryEntry], str]:
        page = Page.of(request.cursor, request.limit)
        unit = self.catalog.unit_named(request.unit) if request.unit.strip() else None
        since, until = moment(request, "since"), moment(request, "until")
        if since and until and until < since:
            raise Invalid("until must not be before since.", field="until")
        wanted = history.HistoryQuery(unit, since, until, request.by_charge)
        # Reading the balance first writes any reset or expiry that is due to the journal.
        await self.credits_of(user_id)
        async with self.database.transaction() as tx:
            entries, cursor = await history.read(tx, user_id, wanted, page)
        return [_history_entry(entry, request.by_charge) for entry in entries], cursor


def to_milli(amount: float) -> int:
    """To the nearest thousandth of the decimal that was sent, not of its binary neighbour."""
    return milli(round(Decimal(repr(amount)), 3))


def _gpu_time(reply_type: type[R], balance: Balance) -> R:
    minutes, seconds = divmod(balance.available_milli // 1000, 60)
    return reply_type(
        balance_seconds=balance.available_milli / 1000, formatted=f"{minutes}:{seconds:02}"
    )


def credit_message(balance: Balance) -> pb.Credit:
    return pb.Credit(
        unit=balance.unit,
        available=balance.available_milli / 1000,
        held=balance.held_milli / 1000,
        debt=balance.debt_milli / 1000,
        resets_at=timestamp(balance.resets_at),
        expires_at=timestamp(balance.expires_at),
    )


def _history_entry(row: history.HistoryRow, by_charge: bool) -> pb.HistoryEntry:
    return pb.HistoryEntry(
        id=str(row.id),
        kind=row.kind,
        unit=row.unit,
        amount=(row.grant_milli + row.debt_milli) / 1000,
        debt=-row.debt_milli / 1000,
        waived=-row.waived_milli / 1000,
        charge_id=str(row.charge_id or ""),
        grant_id=str(row.grant_id) if by_charge and row.kind is EntryKind.GRANT else None,
        reason=row.reason,
        reference=row.reference,
        created_at=timestamp(row.created_at),
    )
