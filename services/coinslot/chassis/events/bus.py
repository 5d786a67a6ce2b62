"""The connection to NATS, and the one stream that carries every event."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import nats.errors
from google.protobuf.message import Message
from nats.aio.client import Client
from nats.js import JetStreamContext
from nats.js.errors import NotFoundError

from coinslot.chassis.errors import Unavailable

log = logging.getLogger(__name__)

STREAM = "COINSLOT_EVENTS"
SUBJECT_PREFIX = "coinslot.events"
RETENTION = timedelta(days=7)
EVENT_ID = "Coinslot-Event-Id"
PUBLISHED_AT = "Coinslot-Published-At"


def subject_of(event: Message | type[Message]) -> str:
    """`coinslot.events.auth.v1.UserCreated`"""
    return f"{SUBJECT_PREFIX}.{event.DESCRIPTOR.full_name.removeprefix('coinslot.api.')}"


class Bus:
    """Connects in the background: a service answers calls while NATS is down."""

    def __init__(self, url: str, service: str) -> None:
        self._servers = [server.strip() for server in url.split(",")]
        self._service = service
        self._connected = asyncio.Event()
        self._epoch = ""
        self.client = Client()

    async def connect(self) -> None:
        await self.client.connect(
            self._servers,
            name=f"coinslot-{self._service}",
            max_reconnect_attempts=-1,
            reconnect_time_wait=1,
            error_cb=self._log,
        )
        self._connected.set()

    async def close(self) -> None:
        if self._connected.is_set():
            await self.client.close()

    async def jetstream(self) -> JetStreamContext:
        await self.epoch()
        return self.client.jetstream()

    async def epoch(self, *, afresh: bool = False) -> str:
        """Tells the stream from one that was lost before it. It makes the stream if need be."""
        await self._connected.wait()
        if afresh or not self._epoch:
            jetstream = self.client.jetstream()
            try:
                # An operator may have given it replicas or limits, so it is never updated.
                stream = await jetstream.stream_info(STREAM)
            except NotFoundError:
                stream = await jetstream.add_stream(
                    name=STREAM,
                    subjects=[f"{SUBJECT_PREFIX}.>"],
                    max_age=RETENTION.total_seconds(),
                )
            self._epoch = str(stream.created)
        return self._epoch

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
