"""The clients for code without asyncio. Threads may share one."""

import functools
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

import httpx

from coinslot.client.connection import DEFAULT_RETRIES, DEFAULT_TIMEOUT_SECONDS
from coinslot.client.errors import Json
from coinslot.client.holds import AsyncHold
from coinslot.client.server import ServerCalls
from coinslot.client.transports import BlockingTransport
from coinslot.client.user import Listener, UserCalls

P = ParamSpec("P")
T = TypeVar("T")
Calls = TypeVar("Calls")


class _Blocking(Generic[Calls]):
    def __init__(self, calls: Calls) -> None:
        self._calls = calls


def _finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """A coroutine on a `BlockingTransport` never suspends, so its first step is its last."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    raise RuntimeError("A blocking client tried to suspend.")


def _blocking(
    method: Callable[Concatenate[Calls, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[_Blocking[Calls], P], T]:
    @functools.wraps(method)
    def call(self: _Blocking[Calls], /, *arguments: P.args, **options: P.kwargs) -> T:
        return _finish(method(self._calls, *arguments, **options))

    return call


class Hold(_Blocking[AsyncHold]):
    """Holds credit on entry. It captures if the block ends well, and releases if it raises."""

    capture = _blocking(AsyncHold.capture)
    release = _blocking(AsyncHold.release)

    @property
    def id(self) -> str:
        return self._calls.id

    @property
    def credit(self) -> Json:
        return self._calls.credit

    def __enter__(self) -> Self:
        _finish(self._calls.__aenter__())
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        _finish(self._calls.__aexit__(kind, error, traceback))


def _blocking_hold(
    method: Callable[Concatenate[Calls, P], AsyncHold],
) -> Callable[Concatenate[_Blocking[Calls], P], Hold]:
    @functools.wraps(method)
    def hold(self: _Blocking[Calls], /, *arguments: P.args, **options: P.kwargs) -> Hold:
        return Hold(method(self._calls, *arguments, **options))

    return hold


class Server(_Blocking[ServerCalls]):
    """For your own server, with a key from `coinslot admin credentials issue`."""

    def __init__(
        self,
        url: str,
        api_key: str,
        *,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        retries: int = DEFAULT_RETRIES,
        http: httpx.Client | None = None,
    ) -> None:
        super().__init__(ServerCalls(url, api_key, BlockingTransport(http), timeout, retries))

    verify = _blocking(ServerCalls.verify)
    user = _blocking(ServerCalls.user)
    hold = _blocking_hold(ServerCalls.hold)
    charge = _blocking(ServerCalls.charge)
    grant = _blocking(ServerCalls.grant)
    refund = _blocking(ServerCalls.refund)
    close = _blocking(ServerCalls.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class User(_Blocking[UserCalls]):
    """`tokens` is a sign-in's reply. `on_tokens` gets each new one, or `{}` if the sign-in ends."""

    def __init__(
        self,
        url: str,
        tokens: Mapping[str, Any] | None = None,
        *,
        on_tokens: Listener | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        retries: int = DEFAULT_RETRIES,
        http: httpx.Client | None = None,
    ) -> None:
        transport = BlockingTransport(http)
        super().__init__(UserCalls(url, tokens, on_tokens, transport, timeout, retries))

    sign_in = _blocking(UserCalls.sign_in)
    request = _blocking(UserCalls.request)
    run = _blocking(UserCalls.run)
    wait = _blocking(UserCalls.wait)
    upload = _blocking(UserCalls.upload)
    download = _blocking(UserCalls.download)
    close = _blocking(UserCalls.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
