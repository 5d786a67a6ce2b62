"""The App Store as a `PaymentProvider`. Apple's library is imported only once it is used."""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from datetime import timedelta
from typing import ClassVar
from uuid import UUID

from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import Inbox
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.providers.app_store import consents
from coinslot.billing_ledger.providers.app_store.settings import AppStoreSettings
from coinslot.billing_ledger.providers.interface import Connection
from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import SetupError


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
        from coinslot.billing_ledger.providers.app_store.connection import build_connection

        return await build_connection(deps, self.settings, resources)

    def check(self) -> Check:
        return Check("App Store", self._try_settings, "Check that this pod may reach Apple.")

    async def forget_user(self, tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
        """Only the user can cancel a subscription at Apple."""
        await consents.withdraw(tx, user_id)

    async def _try_settings(self) -> str:
        from coinslot.billing_ledger.providers.app_store import server_api
        from coinslot.billing_ledger.providers.app_store.verifier import Verifier

        with Verifier(self.settings):
            if not self.settings.app_store_private_key:
                return "its root certificates load"
        now = Clock().now()
        async with server_api.connections() as http:
            # The sandbox takes the key even before the app's first release.
            api = server_api.ServerApi(self.settings, http)
            try:
                await anext(api.notifications(now - timedelta(minutes=1), now, sandbox=True), None)
            except server_api.KeyRefused as refusal:
                raise SetupError(refusal.detail) from None
        return "its root certificates load, and its Server API takes the key"
