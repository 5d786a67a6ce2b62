"""TCP proxies that stand where a cluster's network would, and can lose a reply."""

import asyncio
import contextlib
import itertools
import re

from coinslot.local.ports import LOOPBACK, free_port

_READ_BYTES = 256 * 1024


class Wire:
    """One address for some servers, which take new connections in turn, as behind a ClusterIP."""

    def __init__(self, conversation, *ports):
        self.port = free_port()
        self.address = f"{LOOPBACK}:{self.port}"
        # How many more replies to lose, each with its connection, and how many have been lost.
        self.to_drop = self.dropped = 0
        self._conversation = conversation
        self._ports = ports
        # The event loop keeps only a weak reference to a connection's task.
        self._carrying = set()
        self._turns = itertools.cycle(ports)

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._carry, LOOPBACK, self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()

    async def _carry(self, from_client, to_client):
        self._carrying.add(task := asyncio.current_task())
        task.add_done_callback(self._carrying.discard)
        with contextlib.closing(to_client), contextlib.suppress(OSError):
            from_server, to_server = await self._connect()
            conversation = self._conversation()

            async def asks():
                with contextlib.closing(to_server), contextlib.suppress(OSError):
                    while data := await from_client.read(_READ_BYTES):
                        conversation.asked(data)
                        if to_server.is_closing():
                            return
                        to_server.write(data)

            asking = asyncio.create_task(asks())
            try:
                while (data := await from_server.read(_READ_BYTES)) and not to_client.is_closing():
                    if conversation.confirms(data) and self.to_drop:
                        self.to_drop, self.dropped = self.to_drop - 1, self.dropped + 1
                        return
                    to_client.write(data)
            finally:
                asking.cancel()

    async def _connect(self):
        for _ in self._ports[1:]:
            with contextlib.suppress(OSError):
                return await asyncio.open_connection(LOOPBACK, next(self._turns))
        return await asyncio.open_connection(LOOPBACK, next(self._turns))


class Postgres:
    """The reply to lose is the `COMMIT` of a transaction that wrote a row."""

    _WROTE = re.compile(rb"(?:INSERT 0|UPDATE|DELETE) [1-9]")

    def __init__(self):
        self._wrote = False

    def asked(self, _data):
        pass

    def confirms(self, data):
        wrote = self._wrote or self._WROTE.search(data)
        self._wrote = wrote and b"COMMIT\0" not in data and b"ROLLBACK\0" not in data
        return wrote and b"COMMIT\0" in data


class Grpc:
    """The reply to lose is a call's. Health checks, pings and window updates are all shorter."""

    def __init__(self):
        self._calling = False

    def asked(self, data):
        self._calling |= len(data) > 120 and not data.startswith(b"PRI")

    def confirms(self, data):
        answered = self._calling and len(data) > 50
        self._calling &= not answered
        return answered
