"""The operator's side of a run: an administrator, the team's own server, and the calendar."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

from dateutil.relativedelta import relativedelta

from coinslot.auth.administration import administrators
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from tests.faults.chaos.database_faults import DATABASE_DOWN, connected
from tests.faults.chaos.users.app import App
from tests.stack import ADMIN_PASSWORD

_ADMIN = "auditor@example.com"
# Four years, so that the day exists even if it is 29 February.
_MONTHS_AS_CUSTOMER = 48
_BACKDATE = """
    UPDATE billing_ledger.customers SET anchored_at = $2, renews_at = $3, period = $4
    WHERE user_id = $1
"""


class Staff:
    def __init__(self, scene, database_url):
        self._database_url = database_url
        self._admin, self._server = App(scene, "admin", 0), App(scene, "server", 0)
        self.surprises = self._server.diary.surprises = self._admin.diary.surprises

    async def sign_in(self):
        async with Database(self._database_url, "auth") as database:
            await administrators.create(database, _ADMIN, ADMIN_PASSWORD, Clock().now())
        await self._admin.log_in("/api/v1/admin/login", email=_ADMIN, password=ADMIN_PASSWORD)
        wanted = {"name": "team", "scopes": ["usage", "grants"]}
        issued = await self._admin.call(
            "POST", "/api/v1/admin/credentials", (200, 201), json=wanted
        )
        await self._server.log_in("/auth/token", api_key=issued["api_key"])

    async def charge(self, app, unit, amount):
        """The charge, or the refusal if the credit has gone."""
        path, key = f"/api/v1/server/users/{app.id}/charges", {"idempotency-key": str(uuid4())}
        body = {"unit": unit, "amount": amount}
        return await self._server.call("POST", path, (200, 402), json=body, headers=key)

    async def add_grant_and_hold(self, app, unit):
        """The hold stays open, or is refused once the account has as many as it may."""
        for route, more in (("grants", {}), ("holds", {"ttl_seconds": 3600})):
            path, body = f"/api/v1/server/users/{app.id}/{route}", {"unit": unit, "amount": 1}
            await self._server.try_once("POST", path, json=body | more)

    async def approve(self, app):
        await self._admin.call("POST", f"/api/v1/admin/customers/{app.id}/approve")

    async def rebuild(self, app):
        """Whether the user's cached balances differed from their journal."""
        rebuilt = await self._admin.call("POST", f"/api/v1/credits/admin/rebuild/{app.id}")
        return rebuilt["corrected"]

    async def end_month_soon(self, app, seconds):
        """Backdate a new customer's approval, which is the run's only write to the database.

        Returns when their month began, when it ends, and when the next one ends.
        """
        while True:
            end = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=seconds)
            anchor, last = end - relativedelta(months=_MONTHS_AS_CUSTOMER), _MONTHS_AS_CUSTOMER - 1
            with suppress(*DATABASE_DOWN):
                async with connected(self._database_url) as connection:
                    await connection.execute(_BACKDATE, UUID(app.id), anchor, end, last)
                return tuple(
                    (anchor + relativedelta(months=last + n)).timestamp() for n in range(3)
                )
            await asyncio.sleep(0.5)
