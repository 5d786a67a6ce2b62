"""A cache of someone else's public keys."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime, timedelta
from typing import Any

import jwt

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Unavailable
from coinslot.chassis.telemetry import metrics

log = logging.getLogger(__name__)

FRESH_FOR = timedelta(minutes=5)
REFRESH_AT_MOST_EVERY = timedelta(seconds=10)

_FAILURES = metrics.counter("coinslot.keys.refresh_failures", "Failures to fetch public keys.")


class Keyring:
    """Refreshes when stale or asked for an unknown key, and keeps its keys when that fails."""

    def __init__(
        self,
        fetch: Callable[[], Awaitable[Iterable[dict[str, Any]]]],
        clock: Clock,
        *,
        ours: bool = False,
    ) -> None:
        """Only a key server that is `ours` is asked without a pause while we have no key at all."""
        self._fetch = fetch
        self._ours = ours
        self._clock = clock
        self._keys: dict[str, jwt.PyJWK] = {}
        self._stale_at: datetime = clock.now()
        self._may_refresh_at: datetime = clock.now()
        self._refresh: asyncio.Task[None] | None = None

    async def find(self, key_id: str) -> jwt.PyJWK | None:
        now = self._clock.now()
        if key_id not in self._keys or now >= self._stale_at:
            urgent = self._ours and not self._keys
            if self._refresh is None and (urgent or now >= self._may_refresh_at):
                self._may_refresh_at = now + REFRESH_AT_MOST_EVERY
                self._refresh = asyncio.create_task(self._load())
            if self._refresh is not None:
                await asyncio.shield(self._refresh)
        if not self._keys:
            raise Unavailable("No keys to verify tokens with.")
        return self._keys.get(key_id)

    async def _load(self) -> None:
        try:
            keys = {}
            for published in await self._fetch():
                with contextlib.suppress(jwt.PyJWTError, KeyError):
                    keys[published["kid"]] = jwt.PyJWK(published)
            if not keys:
                raise Unavailable("The key server has no usable key.")
            self._keys, self._stale_at = keys, self._clock.now() + FRESH_FOR
        except Error as error:
            _FAILURES.add(1)
            log.warning("could not refresh keys", extra={"cause": error.detail})
        finally:
            self._refresh = None
