"""The server API. Replies are the JSON objects of the REST routes."""

from datetime import datetime
from typing import Self

import httpx

from coinslot.client.connection import (
    DEFAULT_RETRIES,
    DEFAULT_TIMEOUT_SECONDS,
    Call,
    Connection,
    Id,
    given,
    key_or_new,
    segment,
)
from coinslot.client.errors import Json
from coinslot.client.holds import Amount, AsyncHold
from coinslot.client.transports import AsyncTransport, Transport


class ServerCalls:
    """The calls that `AsyncServer` and `Server` share."""

    def __init__(
        self, url: str, api_key: str, transport: Transport, timeout: float, retries: int
    ) -> None:
        self._api_key = api_key.strip()
        self._connection = Connection(url, transport, self._exchange_key, timeout, retries)

    async def verify(self, token: str) -> str:
        """The id of the user whose access token this is. `Bearer ` may come before the token."""
        call = Call("POST", "/api/v1/server/tokens/verify", {"token": token}, repeatable=True)
        return str((await self._call(call))["user_id"])

    async def user(self, user_id: Id) -> Json:
        """The user's `state`, `tier`, `features` and `credits`."""
        return await self._call(Call("GET", _path(user_id)))

    def hold(
        self,
        user_id: Id,
        unit: str,
        amount: Amount,
        *,
        key: str | None = None,
        resume: bool = False,
        ttl_seconds: int | None = None,
        reason: str | None = None,
        reference: str | None = None,
    ) -> AsyncHold:
        """A context manager that pays for its block. With a `key`, the block runs only once.

        `resume` takes over the key's hold from a worker that you know has died.
        """
        body = _credit(unit, amount, reason, reference) | given(ttl_seconds=ttl_seconds)
        return AsyncHold(self._connection, _write(user_id, "holds", body, key), resume=resume)

    async def charge(
        self,
        user_id: Id,
        unit: str,
        amount: Amount,
        *,
        key: str | None = None,
        reason: str | None = None,
        reference: str | None = None,
    ) -> Json:
        """Charge at once, with no hold."""
        body = _credit(unit, amount, reason, reference)
        return await self._call(_write(user_id, "charges", body, key))

    async def grant(
        self,
        user_id: Id,
        unit: str,
        amount: Amount,
        *,
        key: str | None = None,
        expires_at: datetime | None = None,
        reason: str | None = None,
        reference: str | None = None,
    ) -> Json:
        """Give credit. The credential needs the scope `grants`."""
        body = _credit(unit, amount, reason, reference)
        if expires_at:
            if expires_at.utcoffset() is None:
                raise ValueError("expires_at needs a time zone.")
            body["expires_at"] = expires_at.isoformat()
        return await self._call(_write(user_id, "grants", body, key))

    async def refund(
        self,
        user_id: Id,
        charge_id: Id,
        amount: Amount | None = None,
        *,
        key: str | None = None,
        reason: str | None = None,
    ) -> Json:
        """Give back `amount` of a charge or of a captured hold, or all that is left of it."""
        body = given(amount=None if amount is None else float(amount), reason=reason)
        return await self._call(_write(user_id, f"charges/{segment(charge_id)}/refund", body, key))

    async def close(self) -> None:
        await self._connection.transport.close()

    async def _call(self, call: Call) -> Json:
        reply: Json = await self._connection.call(call)
        return reply

    async def _exchange_key(self) -> str:
        call = Call("POST", "/auth/token", {"api_key": self._api_key}, repeatable=True)
        return str((await self._connection.send(call))["token"])


class AsyncServer(ServerCalls):
    """For your own server, with a key from `coinslot admin credentials issue`."""

    def __init__(
        self,
        url: str,
        api_key: str,
        *,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        retries: int = DEFAULT_RETRIES,
        http: httpx.AsyncClient | None = None,
    ) -> None:
        super().__init__(url, api_key, AsyncTransport(http), timeout, retries)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _path(user_id: Id) -> str:
    return f"/api/v1/server/users/{segment(user_id)}"


def _write(user_id: Id, path: str, body: Json, key: str | None) -> Call:
    return Call("POST", f"{_path(user_id)}/{path}", body, key=key_or_new(key))


def _credit(unit: str, amount: Amount, reason: str | None, reference: str | None) -> Json:
    return given(unit=unit, amount=float(amount), reason=reason, reference=reference)
