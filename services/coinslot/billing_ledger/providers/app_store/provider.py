"""The App Store as a `PaymentProvider`. Apple's library is imported only once it is used."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import ClassVar
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox, handler
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.providers.app_store.facts import TransactionReport
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.chassis.checks import Check
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.host import Host


class AppStoreNotConfigured(NotConfigured):
    default_detail = (
        "The App Store is not set up. Set COINSLOT_APP_STORE_BUNDLE_ID, COINSLOT_APP_STORE_APP_ID"
        " and COINSLOT_APP_STORE_ROOT_CERTIFICATES."
    )


@dataclass(frozen=True)
class AppStoreProvider:
    settings: AppStoreSettings

    name: ClassVar[Provider] = Provider.APPLE
    services: ClassVar[Sequence[str]] = ("AppStoreService",)
    not_configured: ClassVar[type[NotConfigured]] = AppStoreNotConfigured

    @property
    def configured(self) -> bool:
        return bool(self.settings.app_store_bundle_id)

    async def connect(self, deps: PaymentDependencies, resources: AsyncExitStack) -> Connection:
        from coinslot.billing_ledger.providers.app_store.rpc import AppStoreRpc
        from coinslot.billing_ledger.providers.app_store.transactions import (
            KIND,
            TransactionProcessor,
        )
        from coinslot.billing_ledger.providers.app_store.verifier import Verifier

        processor = TransactionProcessor(deps, self.settings)

        async def serve(host: Host) -> None:
            verifier = resources.enter_context(Verifier(self.settings))
            host.serve("AppStoreService", AppStoreRpc(verifier, processor, deps.clock))

        return Connection({KIND: handler(TransactionReport, processor.process)}, serve)

    def check(self) -> Check:
        return Check("App Store", self._load_certificates)

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        """Nothing to do: only the user can cancel a subscription at Apple."""

    async def _load_certificates(self) -> str:
        from coinslot.billing_ledger.providers.app_store.verifier import Verifier

        with Verifier(self.settings):
            return "its root certificates load"
