"""Reads Apple's notification history, and processes each notification that never arrived."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from coinslot.billing_ledger.payments.errors import Parked, PaymentRefused
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.reconciliation import Report
from coinslot.billing_ledger.providers.app_store.server_api import KeyRefused, ServerApi
from coinslot.billing_ledger.providers.app_store.transactions import KIND, Transactions
from coinslot.billing_ledger.providers.app_store.verifier import Verifier
from coinslot.chassis.errors import Invalid, UpstreamFailed

_OVERLAP = timedelta(days=1)
# The inbox remembers a notification for 90 days, and so can tell a lost one only within them.
_MAX_AGE = timedelta(days=89)


@dataclass(frozen=True)
class AppStoreReconciliation:
    api: ServerApi
    verifier: Verifier
    transactions: Transactions

    async def __call__(self, report: Report, last_started_at: datetime | None) -> None:
        now = self.transactions.deps.clock.now()
        start = max(
            now - _MAX_AGE, last_started_at - _OVERLAP if last_started_at else now - _MAX_AGE
        )
        try:
            async for signed in self.api.notifications(start, now):
                try:
                    notification = await self.verifier.signed_notification(signed)
                except Invalid as error:
                    report.problem(f"A notification in Apple's history: {error}")
                    continue
                if notification and (new_entry := await self.transactions.entry_of(notification)):
                    await self._recover(new_entry, report)
        except KeyRefused as refusal:
            # A failed run is not recorded, so the next one still reads this span.
            raise UpstreamFailed(refusal.detail) from None

    async def _recover(self, new_entry: NewEntry, report: Report) -> None:
        inbox = self.transactions.deps.inbox
        if await inbox.has(new_entry.key):
            return
        if new_entry.kind != KIND:
            await inbox.store(new_entry)
            return
        try:
            await inbox.store_and_process(new_entry)
            report.repaired(f"Processed Apple's lost {new_entry.type} {new_entry.key}.")
        except PaymentRefused:
            pass
        except Parked as error:
            report.problem(f"Apple's lost {new_entry.type} {new_entry.key}: {error}")
