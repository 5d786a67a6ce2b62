"""What people do with an app and a mailbox, and what tests then ask."""

import json

from pydantic import SecretStr

from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.security.sealing import Sealer
from tests.clock import eventually
from tests.stack import refusal

PASSWORD = "correct horse"
ME = "/api/v1/users/me"


class People:
    def __init__(self, stack, provider):
        self._stack = stack
        self._provider = provider

    async def post(self, route, headers=None, **fields):
        return await self._stack.http.post(f"/auth/{route}", json=fields, headers=headers)

    async def come_from(self, route, sub, fields=None, **claims):
        token = self._provider.token(route, sub, **claims)
        return await self._stack.sign_in_at(f"/auth/{route}", identity_token=token, **fields or {})

    async def sign_up(self, email, password=PASSWORD, **more):
        return await self._stack.sign_in_at("/auth/signup", email=email, password=password, **more)

    async def log_in(self, email, password=PASSWORD, **more):
        return await self._stack.sign_in_at("/auth/login", email=email, password=password, **more)

    async def verified(self, email, password=PASSWORD):
        user = await self.sign_up(email, password)
        token = (await self.mail("verify_email"))[-1]["token"]
        (await user.post("/auth/verify-email", json={"token": token})).raise_for_status()
        return user

    async def reset_token(self, email):
        (await self.post("forgot-password", email=email)).raise_for_status()
        return (await self.mail("reset_password"))[-1]["token"]

    async def mail(self, template):
        """What the notifier was asked to send, oldest first: `to`, and the sealed values."""
        sealer = Sealer(SecretStr(self._stack.settings["secret_key"]))
        return [
            {"to": mail.to}
            | json.loads((mail.sealed_values and sealer.open(mail.sealed_values)) or "{}")
            for mail in await self._stack.events(MailRequested)
            if mail.template == template
        ]


async def seconds_of(user):
    return (await user.get("/credits/balance")).raise_for_status().json()["balance_seconds"]


async def shut_out(stack, user, path="/credits/balance"):
    """Wait until another service, after its next poll, refuses the user's token."""
    stack.clock.advance(2)

    async def refused():
        response = await user.get(path)
        return response.status_code != 200 and refusal(response, 401, "TOKEN_REVOKED")

    await eventually(refused, timeout=10)
