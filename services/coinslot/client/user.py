"""Acting for one user, as an app does. Replies are the JSON objects of the REST routes."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import httpx

from coinslot.client import errors, uploads
from coinslot.client.connection import (
    DEFAULT_RETRIES,
    DEFAULT_TIMEOUT_SECONDS,
    Call,
    Connection,
    Id,
    key_or_new,
    segment,
)
from coinslot.client.errors import Json
from coinslot.client.transports import AsyncTransport, Transport

File = str | os.PathLike[str]
Listener = Callable[[Json], object]

# The server takes a repeated refresh for a retry only within 10 seconds.
_REFRESH_TIMEOUT_SECONDS = 4
_FIRST_POLL_SECONDS = 0.1
_SLOWEST_POLL_SECONDS = 2


class UserCalls:
    """The calls that `AsyncUser` and `User` share."""

    def __init__(
        self,
        url: str,
        tokens: Mapping[str, Any] | None,
        on_tokens: Listener | None,
        transport: Transport,
        timeout: float,
        retries: int,
    ) -> None:
        self._tokens = dict(tokens or {})
        self._on_tokens = on_tokens
        self._connection = Connection(url, transport, self._refresh, timeout, retries)
        self._connection.token = self._tokens.get("token", "")

    async def sign_in(self, route: str, /, **fields: str) -> Json:
        """Sign in at a route such as `/auth/login` or `/auth/token`, with that route's fields."""

        async def replace_tokens() -> Json:
            self._keep(await self._connection.send(Call("POST", route, fields)))
            return dict(self._tokens)

        return await self._connection.transport.exclusively(replace_tokens)

    async def request(
        self,
        method: str,
        path: str,
        body: Mapping[str, Any] | None = None,
        *,
        query: Mapping[str, Any] | None = None,
        key: str | None = None,
    ) -> Any:
        """Call any route. Give a `key` only to a route that takes an `Idempotency-Key`."""
        call = Call(method.upper(), path, body, query, key and key_or_new(key))
        return await self._connection.call(call)

    async def run(
        self,
        task: str,
        input: Mapping[str, Any] | None = None,  # noqa: A002
        *,
        key: str | None = None,
        on_progress: Listener | None = None,
        wait_seconds: float | None = None,
    ) -> Json:
        """Submit a task, and return its completed job.

        Each `Path` in `input` is uploaded as an asset, which is deleted when the job has ended.
        """
        uploaded: list[str] = []
        job_may_run = False
        try:
            body = {"task": task, "input": await self._with_assets(input or {}, uploaded)}
            submission = Call("POST", "/api/v1/jobs", body, key=key_or_new(key))
            job_may_run = True
            try:
                job = await self._connection.call(submission)
            except errors.CoinslotError:
                job_may_run = submission.may_have_happened
                raise
            job = await self._follow(job, on_progress, wait_seconds)
            job_may_run = False
            return _completed(job)
        finally:
            if not job_may_run:
                for asset_id in uploaded:
                    await self._discard(asset_id)

    async def wait(
        self, job_id: Id, *, on_progress: Listener | None = None, wait_seconds: float | None = None
    ) -> Json:
        """Wait for a job that was submitted earlier, and return it once it has completed."""
        return _completed(await self._follow(await self._job(job_id), on_progress, wait_seconds))

    async def upload(self, file: File) -> Json:
        """Add a file to the user's assets. A task takes it as `{"asset_id": asset["id"]}`."""
        path = Path(file)
        with path.open("rb") as source:  # noqa: ASYNC230
            size = os.fstat(source.fileno()).st_size
            declared = {"filename": path.name, "size_bytes": size}
            created = await self.request("POST", "/api/v1/assets", declared)
            try:
                return await uploads.send(self._connection, created, source, size)
            except errors.CoinslotError:
                await self._discard(created["asset"]["id"])
                raise

    async def download(self, url: str, file: File) -> Path:
        """Save a file of a job's output. `file` is written whole or not at all."""
        connection, path = self._connection, Path(file)
        partial = path.with_name(f".{uuid4().hex}.partial")
        if not url:
            raise ValueError("url is empty: the file has expired.")

        async def get() -> httpx.Response:
            with partial.open("wb") as target:
                return await connection.transport.send(connection.request("GET", url), target)

        try:
            await connection.retrying(Call("GET", url), get)
            return partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    async def close(self) -> None:
        await self._connection.transport.close()

    async def _with_assets(self, value: Any, uploaded: list[str]) -> Any:
        if isinstance(value, os.PathLike):
            uploaded.append((await self.upload(value))["id"])
            return {"asset_id": uploaded[-1]}
        if isinstance(value, Mapping):
            return {name: await self._with_assets(item, uploaded) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [await self._with_assets(item, uploaded) for item in value]
        return value

    async def _discard(self, asset_id: str) -> None:
        # A leftover asset only takes storage, which is no reason to lose a result or its error.
        with suppress(errors.CoinslotError):
            await self.request("DELETE", f"/api/v1/assets/{asset_id}")

    async def _job(self, job_id: Id) -> Json:
        job: Json = await self.request("GET", f"/api/v1/jobs/{segment(job_id)}")
        return job

    async def _follow(
        self, job: Json, on_progress: Listener | None, wait_seconds: float | None
    ) -> Json:
        """Poll until the job has ended. The job outlives an outage, so the wait does too."""
        began, pause, reported = time.monotonic(), _FIRST_POLL_SECONDS, None
        while True:
            if on_progress and (job["status"], job["progress"]) != reported:
                reported = job["status"], job["progress"]
                on_progress(job)
            if job["status"] in ("completed", "failed", "cancelled"):
                return job
            if wait_seconds is not None and time.monotonic() - began >= wait_seconds:
                raise errors.JobTimedOut(job)
            await self._connection.transport.sleep(pause)
            pause = min(1.5 * pause, _SLOWEST_POLL_SECONDS)
            with suppress(errors.Unreachable, errors.Unavailable, errors.RateLimited):
                job = await self._job(job["id"])

    async def _refresh(self) -> str:
        if not (refresh_token := self._tokens.get("refresh_token")):
            return ""
        call = Call("POST", "/auth/refresh", {"refresh_token": refresh_token}, repeatable=True)
        call.timeout = _REFRESH_TIMEOUT_SECONDS
        try:
            self._keep(await self._connection.send(call))
        except errors.Unauthenticated:
            self._keep({})
            raise
        return self._connection.token

    def _keep(self, tokens: Json) -> None:
        self._tokens, self._connection.token = tokens, tokens.get("token", "")
        if self._on_tokens:
            self._on_tokens(dict(tokens))


class AsyncUser(UserCalls):
    """`tokens` is a sign-in's reply. `on_tokens` gets each new one, or `{}` if the sign-in ends."""

    def __init__(
        self,
        url: str,
        tokens: Mapping[str, Any] | None = None,
        *,
        on_tokens: Listener | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        retries: int = DEFAULT_RETRIES,
        http: httpx.AsyncClient | None = None,
    ) -> None:
        super().__init__(url, tokens, on_tokens, AsyncTransport(http), timeout, retries)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _completed(job: Json) -> Json:
    if job["status"] != "completed":
        raise errors.JobFailed(job)
    return job
