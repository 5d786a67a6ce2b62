"""Publishes that credit is low or used up, in the transaction that made it so."""

from collections.abc import Iterable, Iterator

from google.protobuf.message import Message

from coinslot.api.ledger.v1.events_pb2 import CreditThresholdCrossed
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.billing_ledger.ledger.rules import thresholds
from coinslot.billing_ledger.ledger.rules.account import Account
from coinslot.catalog import Catalog, milli
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp

# A jam session's charges have this reason. From this balance down, the session warns its user.
JAM_REASON = "gpu_session"
JAM_WARNS_AT_MILLI = 60_000


class LowCredit:
    """Attach it to the ledger's `Database`, and the store shows it every account that it saves."""

    def __init__(self, catalog: Catalog, outbox: Outbox) -> None:
        self._outbox = outbox
        self._units = catalog.units
        self._low_at_milli = {name: milli(u.low_at) for name, u in self._units.items() if u.low_at}

    async def publish(self, tx: Transaction, accounts: Iterable[Account]) -> None:
        """It runs no statement unless a threshold was crossed."""
        near = (
            account
            for account in accounts
            if account.entries
            and not account.closed
            and account.available_milli <= self._low_at_milli.get(account.key.unit, 0)
        )
        await self._outbox.publish(tx, *(event for each in near for event in self._events(each)))

    def _events(self, account: Account) -> Iterator[Message]:
        fall, low_at_milli = thresholds.fall(account), self._low_at_milli.get(account.key.unit)
        # The higher first. A unit with no `low_at` still runs out, but only servers are told.
        crossed = [at for at in (low_at_milli, 0) if at is not None and fall.crosses(at)]
        for threshold_milli in crossed:
            event = CreditThresholdCrossed(
                user_id=str(account.key.user_id),
                unit=account.key.unit,
                exhausted=threshold_milli == 0,
                balance_milli=fall.to_milli,
                resets_at=timestamp(account.balance().resets_at),
            )
            yield event
            if low_at_milli and not _jam_has_warned(account, fall):
                yield self._notice(event, stored=threshold_milli == crossed[-1])

    def _notice(self, event: CreditThresholdCrossed, *, stored: bool) -> NoticeIssued:
        """A fall past both thresholds is two events in the user's stream, and one notification."""
        kind = "credit.exhausted" if event.exhausted else "credit.low"
        notice = NoticeIssued(user_id=event.user_id, type=kind)
        balance, label = event.balance_milli / 1000, self._units[event.unit].label
        resets_at = event.resets_at.ToJsonString() if event.HasField("resets_at") else None
        notice.data.update({"unit": event.unit, "balance": balance, "resets_at": resets_at})
        if stored:
            state = "out of" if event.exhausted else "running low on"
            renewal = f" Your allowance renews on {resets_at[:10]} (UTC)." if resets_at else ""
            notice.title = f"You are {state} {label}"
            notice.body = f"Your balance is {balance:,.15g}.{renewal}"
        return notice


def _jam_has_warned(account: Account, fall: thresholds.Fall) -> bool:
    by_jam = any(entry.reason == JAM_REASON for entry in account.entries)
    return by_jam and fall.to_milli <= JAM_WARNS_AT_MILLI
