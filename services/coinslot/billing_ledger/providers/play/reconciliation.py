"""Finds what lost notifications would have reported: voided purchases, and late payments."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.reconciliation import Report
from coinslot.billing_ledger.providers.play import store
from coinslot.billing_ledger.providers.play.client import PlayClient
from coinslot.billing_ledger.providers.play.facts import Cue, Token, Void
from coinslot.billing_ledger.providers.play.purchases import PurchaseProcessor
from coinslot.chassis.errors import Error, Transient

# Google lists 30 days, by its own clock.
_LISTED_FOR = timedelta(days=30) - timedelta(minutes=10)
_OVERLAP = timedelta(days=1)
_PAGE = 100


@dataclass(frozen=True)
class PlayReconciliation:
    deps: PaymentDependencies
    client: PlayClient
    processor: PurchaseProcessor

    async def run(self, report: Report, last_run: datetime | None) -> None:
        now = self.deps.clock.now()
        oldest = now - _LISTED_FOR
        if last_run and last_run < oldest:
            report.problem(
                f"Google Play no longer lists what was voided from {last_run:%F} to {oldest:%F}."
            )
        since = max(last_run - _OVERLAP, oldest) if last_run else oldest
        async for voided in self.client.voided_since(since):
            void, token = Void.of(voided), await self._find(voided.purchase_token)
            if not (token and void in token.facts.voids):
                cue = token.cue() if token else Cue(token=voided.purchase_token)
                cue.void, cue.order_id = void, void.order_id
                await self._check(report, token, cue)
        after = ""
        while page := await self._waiting(now, after):
            for token in page:
                await self._check(report, token, token.cue())
            after = page[-1].token

    async def _check(self, report: Report, before: Token | None, cue: Cue) -> None:
        """An outage fails the whole run, which is then tried again from the same day."""
        try:
            await self.processor.process(cue)
        except Transient:
            raise
        except Error as error:
            # Google also lists purchases that were never this deployment's.
            if before:
                report.problem(f"Google Play order {before.key}: {error}")
            return
        after = await self._find(cue.token)
        if after and not (before and _news(before) == _news(after)):
            report.repaired(f"Brought Google Play order {after.key} up to date.")

    async def _find(self, token: str) -> Token | None:
        async with self.deps.database.transaction() as tx:
            return await store.find(tx, token)

    async def _waiting(self, now: datetime, after: str) -> list[Token]:
        async with self.deps.database.transaction() as tx:
            return await store.waiting(tx, now, after, _PAGE)


def _news(token: Token) -> object:
    return token.facts.payments, token.facts.renewal
