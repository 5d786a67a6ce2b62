"""An HTTP load generator that is light enough to share two cores with what it measures."""

import asyncio
import itertools
import json
import resource
import time

from coinslot.local.ports import LOOPBACK


def allow_connections(count):
    """For this process, and for those that it starts from now on."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count), hard))


def get(path, **headers):
    return _head("GET", path, **headers)


def post(path, fields, **headers):
    body = json.dumps(fields).encode()
    headers |= {"content_type": "application/json", "content_length": len(body)}
    return _head("POST", path, **headers) + body


def _head(method, path, **headers):
    lines = [f"{name.replace('_', '-')}: {value}\r\n" for name, value in headers.items()]
    return f"{method} {path} HTTP/1.1\r\nhost: bench\r\n{''.join(lines)}\r\n".encode()


class _Client(asyncio.BufferedProtocol):
    """Sends a request, reads its reply into one reused buffer, and sends the next."""

    def __init__(self, requests, until, min_bytes):
        self.done = asyncio.get_running_loop().create_future()
        self.successes = 0
        self._requests, self._until, self._min_bytes = requests, until, min_bytes
        self._buffer = bytearray(1 << 20)

    def connection_made(self, transport):
        self._transport = transport
        self._send()

    def connection_lost(self, _error):
        self.done.set_result(None)

    def get_buffer(self, _size):
        return self._buffer

    def buffer_updated(self, size):
        if self._left is None:
            self._head += self._buffer[:size]
            if (end := self._head.find(b"\r\n\r\n")) < 0:
                return
            head = self._head[:end].lower()
            length = int(head.partition(b"content-length:")[2].partition(b"\r")[0])
            self._good = head[9:12] == b"200" and length >= self._min_bytes
            self._left = end + 4 + length - len(self._head)
        else:
            self._left -= size
        if not self._left:
            self.successes += self._good
            self._send()

    def _send(self):
        self._head, self._left = b"", None
        if time.monotonic() < self._until:
            self._transport.write(next(self._requests))
        else:
            self._transport.close()


async def per_second(port, requests, *, connections=32, seconds=2, min_bytes=0):
    """Replies a second that are 200 and at least `min_bytes` long."""
    loop, started = asyncio.get_running_loop(), time.monotonic()
    arguments = (itertools.cycle(requests), started + seconds, min_bytes)
    clients = [
        (await loop.create_connection(lambda: _Client(*arguments), LOOPBACK, port))[1]
        for _ in range(connections)
    ]
    await asyncio.wait_for(asyncio.gather(*(client.done for client in clients)), seconds + 60)
    return sum(client.successes for client in clients) / (time.monotonic() - started)
