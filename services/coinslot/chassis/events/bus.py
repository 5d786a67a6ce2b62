"""The connection to NATS, and the one stream that carries every event."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import nats.errors
from google.protobuf.message import Message
from nats.aio.client import Client, RawCredentials
from nats.js import JetStreamContext
from nats.js.api import StreamInfo
from nats.js.errors import APIError, NotFoundError

from coinslot.chassis.errors import SetupError, Unavailable

log = logging.getLogger(__name__)

STREAM = "COINSLOT_EVENTS"
SUBJECT_PREFIX = "coinslot.events"
RETENTION = timedelta(days=7)
REPLICAS = 3
EVENT_ID = "Coinslot-Event-Id"
PUBLISHED_AT = "Coinslot-Published-At"
REFUSES_EVENTS = (
    "NATS refuses to store events, so they wait in PostgreSQL. Free space on its disk, and then "
    "restart it: after a failed write it refuses all others. A cluster needs most of its nodes up."
)
# No consumer listens to it.
_PROBE = f"{SUBJECT_PREFIX}.probe"


def subject_of(event: Message | type[Message]) -> str:
    """`coinslot.events.auth.v1.UserCreated`"""
    return f"{SUBJECT_PREFIX}.{event.DESCRIPTOR.full_name.removeprefix('coinslot.api.')}"


def connect_options(url: str, credentials_file: Path | None = None) -> dict[str, Any]:
    """For `nats.connect`, which by itself takes a URL's password without decoding it."""
    servers = [server.strip() for server in url.split(",") if server.strip()]
    options: dict[str, Any] = {"servers": servers}
    logins = {
        (parts.username, parts.password) for parts in map(urlsplit, servers) if parts.username
    }
    # Servers that each have a login of their own are left to the client.
    if len(logins) == 1:
        [(user, password)] = logins
        if password is None:
            options["token"] = unquote(user)
        else:
            options |= {"user": unquote(user), "password": unquote(password)}
    if credentials_file:
        options["user_credentials"] = _read_credentials(credentials_file)
    return options


def _read_credentials(file: Path) -> RawCredentials:
    try:
        text = file.read_text(errors="replace")
    except OSError as error:
        raise SetupError(f"COINSLOT_NATS_CREDENTIALS_FILE: {error.strerror}.") from None
    # The client would search a file without these lines for ever.
    if not all(f"BEGIN {part}" in text for part in ("NATS USER JWT", "USER NKEY SEED")):
        raise SetupError("COINSLOT_NATS_CREDENTIALS_FILE must hold a user's JWT and seed.")
    return RawCredentials("".join(f"{line.strip()}\n" for line in text.splitlines()))


async def _add_stream(jetstream: JetStreamContext) -> StreamInfo:
    add = partial(
        jetstream.add_stream,
        name=STREAM,
        subjects=[f"{SUBJECT_PREFIX}.>"],
        max_age=RETENTION.total_seconds(),
    )
    try:
        return await add(num_replicas=REPLICAS)
    except APIError:
        # A server that is alone, or a cluster that can't place so many.
        return await add(num_replicas=1)


async def publish_probe(jetstream: JetStreamContext) -> None:
    """Have the stream store an empty message. Only a write shows that it takes writes."""
    await jetstream.publish(_PROBE)


class Bus:
    """Connects in the background: a service answers calls while NATS is down."""

    def __init__(self, url: str, service: str, credentials_file: Path | None = None) -> None:
        self._options = connect_options(url, credentials_file)
        self._service = service
        self._connected = asyncio.Event()
        self._epoch = ""
        self._asking: asyncio.Task[str] | None = None
        self.client = Client()

    async def connect(self) -> None:
        await self.client.connect(
            **self._options,
            name=f"coinslot-{self._service}",
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            error_cb=self._log,
        )
        self._connected.set()

    async def close(self) -> None:
        if self._asking:
            self._asking.cancel()
        if self._connected.is_set():
            await self.client.close()

    async def jetstream(self) -> JetStreamContext:
        await self.epoch()
        return self.client.jetstream()

    async def epoch(self, *, afresh: bool = False) -> str:
        """Tells the stream from one that was lost before it. It makes the stream if need be."""
        await self._connected.wait()
        if afresh or not self._epoch:
            # Every consumer asks when the service starts, and they share one answer.
            if self._asking is None or self._asking.done():
                self._asking = asyncio.create_task(self._ask_epoch())
            self._epoch = await asyncio.shield(self._asking)
        return self._epoch

    async def _ask_epoch(self) -> str:
        jetstream = self.client.jetstream()
        try:
            # An operator may have given it replicas or limits, so it is never updated.
            stream = await jetstream.stream_info(STREAM)
        except NotFoundError:
            stream = await _add_stream(jetstream)
        return str(stream.created)

    @contextmanager
    def outages_as_unavailable(self) -> Iterator[None]:
        try:
            yield
        except (nats.errors.Error, OSError) as error:
            # NATS may come back empty.
            self._epoch = ""
            raise Unavailable(f"NATS: {type(error).__name__}") from error

    async def _log(self, error: Exception) -> None:
        self._epoch = ""
        log.warning("NATS is unreachable", extra={"cause": f"{type(error).__name__}: {error}"})
