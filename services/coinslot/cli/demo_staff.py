"""What the team's own server and its support staff do in `coinslot demo --seed`."""

import secrets
from dataclasses import dataclass
from functools import partial
from typing import Self
from uuid import uuid4

from coinslot.cli.demo_client import App
from coinslot.cli.demo_customer import Customer, Step

_ADMIN = "/api/v1/admin"
_CREDIT = "/api/v1/credits/admin"
# The most that the team's server charges at once, as a share of the balance and as an amount.
_MAX_SHARE = 0.15
_MAX_CHARGE = 20_000


@dataclass(frozen=True)
class Staff:
    admin: App
    server: App

    @classmethod
    async def signed_in(cls, app: App, email: str, password: str) -> Self:
        admin = app.signing_in_with(f"{_ADMIN}/login", email=email, password=password)
        await admin.sign_in()
        issued = await admin.send(f"{_ADMIN}/credentials", name="Demo server", scopes=["usage"])
        server = app.signing_in_with("/auth/token", api_key=issued["api_key"])
        await server.sign_in()
        return cls(admin, server)

    async def add_webhook(self, url: str) -> str | None:
        route = f"{_ADMIN}/webhooks"
        if (await self.admin.get(route))["webhooks"]:
            return None
        await self.admin.send(route, url=url, types=["purchase.*"])
        return "webhooks"

    async def charge(self, customer: Customer) -> str | None:
        """For work that the team's own server did."""
        charged = None
        for credit in (await customer.app.get("/api/v1/credits"))["credits"]:
            most = min(credit["available"] * _MAX_SHARE, _MAX_CHARGE)
            if amount := int(most * customer.random.random() ** 2):
                route = f"/api/v1/server/users/{customer.app.user_id}/charges"
                await self.server.send(
                    route, unit=credit["unit"], amount=amount, reason="Demo work"
                )
                charged = "visits charged by the team's server"
        return charged

    def plans(self, customers: list[Customer]) -> list[Step]:
        return [
            *(partial(self._refund, customer) for customer in customers[::6]),
            partial(self._give_code, customers[1::8]),
            self._add_flag,
            self._answer,
            partial(self._suspend, customers[-1]),
        ]

    async def _refund(self, customer: Customer) -> str | None:
        user_id = customer.app.user_id
        history = await self.admin.get(f"{_CREDIT}/users/{user_id}/history", by_charge="true")
        for entry in history["entries"]:
            if entry["kind"] == "usage":
                await self.admin.send(
                    f"{_CREDIT}/refund",
                    user_id=user_id,
                    charge_id=entry["charge_id"],
                    reason="The result was poor.",
                    idempotency_key=str(uuid4()),
                )
                return "charges refunded"
        return None

    async def _give_code(self, customers: list[Customer]) -> str | None:
        code = f"DEMO{secrets.token_hex(3).upper()}"
        for customer in customers[:1]:
            unit = (await customer.app.get("/api/v1/credits"))["credits"][0]["unit"]
            terms = {"code": code, "credits": {unit: 50}, "max_redemptions": 100}
            await self.admin.send(f"{_ADMIN}/credit-codes", **terms)
        for customer in customers:
            await customer.app.send("/api/v1/credit-codes/redeem", code=code)
        return "credit codes" if customers else None

    async def _add_flag(self) -> str:
        flag = {"name": "demo_new_checkout", "description": "Made by the demo.", "percentage": 25}
        await self.admin.send(f"{_ADMIN}/flags", **flag)
        return "flags"

    async def _answer(self) -> str | None:
        route = f"{_ADMIN}/support/conversations"
        for conversation in (await self.admin.get(route))["conversations"][:1]:
            body = "Thank you for writing. We are looking into it."
            await self.admin.send(f"{route}/{conversation['id']}/messages", body=body)
            return "answers from support"
        return None

    async def _suspend(self, customer: Customer) -> str:
        # Suspending needs a fresh password.
        await self.admin.sign_in()
        route = f"{_ADMIN}/users/{customer.app.user_id}/suspend"
        await self.admin.send(route, reason="An example of a suspension.")
        return "customers suspended"
