"""Google Play as a `PaymentProvider`. It is plain HTTP, so there is no SDK to load."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import ClassVar
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox, handler
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.billing_ledger.providers.play import entries, push, store
from coinslot.billing_ledger.providers.play.client import PlayClient, connections
from coinslot.billing_ledger.providers.play.facts import Cue
from coinslot.billing_ledger.providers.play.follow_ups import FollowUps
from coinslot.billing_ledger.providers.play.products import PlayProducts
from coinslot.billing_ledger.providers.play.purchases import PurchaseProcessor
from coinslot.billing_ledger.providers.play.reads import Reader
from coinslot.billing_ledger.providers.play.reconciliation import PlayReconciliation
from coinslot.billing_ledger.providers.play.rpc import PlayRpc
from coinslot.billing_ledger.providers.play.service_account import AccessRefused, ServiceAccount
from coinslot.billing_ledger.providers.play.settings import PlaySettings
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import SetupError
from coinslot.chassis.host import Host


class PlayNotConfigured(NotConfigured):
    default_detail = (
        "Google Play is not set up. Set COINSLOT_PLAY_PACKAGE_NAME and"
        " COINSLOT_PLAY_SERVICE_ACCOUNT_FILE."
    )


@dataclass(frozen=True)
class PlayProvider:
    settings: PlaySettings

    name: ClassVar[Provider] = Provider.GOOGLE
    services: ClassVar[Sequence[str]] = ("PlayService",)
    not_configured: ClassVar[type[NotConfigured]] = PlayNotConfigured

    @property
    def configured(self) -> bool:
        return bool(self.settings.play_package_name)

    async def connect(self, deps: PaymentDependencies, resources: AsyncExitStack) -> Connection:
        settings, account = self.settings, self._account()
        http = await resources.enter_async_context(connections())
        client = PlayClient(settings, account, http, deps.clock)
        reader = Reader(client, deps.database)
        processor = PurchaseProcessor(deps, reader, settings.play_sandbox_credit)
        follow_ups = FollowUps(deps, client, processor, PlayProducts(deps.catalog))

        async def serve(host: Host) -> None:
            verifier = push.PushVerifier(settings, account.address, http, deps.clock)
            host.serve("PlayService", PlayRpc(deps, verifier, processor))

        handlers = {
            entries.READ: handler(Cue, processor.process),
            entries.ACKNOWLEDGE: handler(Cue, follow_ups.acknowledge),
            entries.CANCEL: handler(Cue, follow_ups.cancel),
        }
        return Connection(handlers, serve, PlayReconciliation(deps, client, processor).run)

    def check(self) -> Check:
        return Check("Google Play", self._try_access, "Check that Google's servers can be reached.")

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        for token in await store.running_for(tx, user_id):
            await inbox.add(tx, entries.cancellation(token))

    def _account(self) -> ServiceAccount:
        return ServiceAccount.read(self.settings.play_service_account_file or Path())

    async def _try_access(self) -> str:
        """Listing voided purchases needs the key, the app and the right to see financial data."""
        account, clock = self._account(), Clock()
        async with connections() as http:
            client = PlayClient(self.settings, account, http, clock)
            try:
                await anext(client.voided_since(clock.now() - timedelta(minutes=1)), None)
            except AccessRefused as refusal:
                raise SetupError(refusal.detail) from None
            await push.fetch_keys(self.settings, http)
        return f"{account.address} may read the purchases of {self.settings.play_package_name}"
