"""Everything that waits, once for asyncio and once for threads.

The rest of the client is written once, as coroutines. On a `BlockingTransport` they block instead
of suspending, so `blocking.py` runs them with no event loop.
"""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from typing import IO, Protocol, TypeVar

import httpx

T = TypeVar("T")

_CHUNK_BYTES = 1 << 18


class Transport(Protocol):
    async def send(self, request: httpx.Request, into: IO[bytes] | None = None) -> httpx.Response:
        """With `into`, the body of a successful reply is written there as it arrives."""

    async def read(self, file: IO[bytes], size: int) -> bytes: ...

    async def sleep(self, seconds: float) -> None: ...

    async def shield(self, work: Awaitable[T]) -> T:
        """Let the work finish even if its caller is cancelled."""

    async def exclusively(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run the work while no other exclusive work runs."""

    async def close(self) -> None: ...


class AsyncTransport:
    def __init__(self, http: httpx.AsyncClient | None) -> None:
        self._http = http or httpx.AsyncClient()
        self._owns_http = http is None
        self._lock = asyncio.Lock()

    async def send(self, request: httpx.Request, into: IO[bytes] | None = None) -> httpx.Response:
        response = await self._http.send(request, stream=True)
        try:
            if into and response.is_success:
                async for chunk in response.aiter_bytes(_CHUNK_BYTES):
                    await asyncio.to_thread(into.write, chunk)
            else:
                await response.aread()
        finally:
            await response.aclose()
        return response

    async def read(self, file: IO[bytes], size: int) -> bytes:
        return await asyncio.to_thread(file.read, size)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def shield(self, work: Awaitable[T]) -> T:
        return await asyncio.shield(work)

    async def exclusively(self, work: Callable[[], Awaitable[T]]) -> T:
        async with self._lock:
            return await work()

    async def close(self) -> None:
        if self._owns_http:
            await self._http.aclose()


class BlockingTransport:
    def __init__(self, http: httpx.Client | None) -> None:
        self._http = http or httpx.Client()
        self._owns_http = http is None
        self._lock = threading.Lock()

    async def send(self, request: httpx.Request, into: IO[bytes] | None = None) -> httpx.Response:
        response = self._http.send(request, stream=True)
        try:
            if into and response.is_success:
                into.writelines(response.iter_bytes(_CHUNK_BYTES))
            else:
                response.read()
        finally:
            response.close()
        return response

    async def read(self, file: IO[bytes], size: int) -> bytes:
        return file.read(size)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    async def shield(self, work: Awaitable[T]) -> T:
        return await work

    async def exclusively(self, work: Callable[[], Awaitable[T]]) -> T:
        with self._lock:
            return await work()

    async def close(self) -> None:
        if self._owns_http:
            self._http.close()
