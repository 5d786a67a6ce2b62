"""Ports on this machine: finding one, and asking who is there."""

import asyncio
import errno
import http.client
import secrets
import socket
from contextlib import closing

from coinslot.chassis.errors import SetupError

LOOPBACK = "127.0.0.1"

# Below the range that the kernel gives to outgoing connections, one of which could otherwise
# take a child's port while that child restarts.
_INNER_PORTS = range(12000, 32000)
_reservations: list[socket.socket] = []


def require_free(port: int, host: str = LOOPBACK, option: str = "--port") -> None:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((host, port))
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                raise SetupError(f"--host: {host} is not an address of this machine.") from None
            cause = str(error.strerror).lower()
            raise SetupError(f"Can't use port {port}: {cause}. Choose one with {option}.") from None


def free_port(preferred: int | None = None) -> int:
    """A port that no other stack on this machine will choose while this process lives."""
    for attempt in range(1000):
        port = preferred if preferred and not attempt else secrets.choice(_INNER_PORTS)
        # The UDP port of the same number is the reservation: it is ours even while the TCP one,
        # which a child binds, is not.
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        try:
            reservation.bind((LOOPBACK, port))
            require_free(port)
        except (OSError, SetupError):
            reservation.close()
        else:
            _reservations.append(reservation)
            return port
    raise SetupError("There is no free port on the loopback interface.")


async def listens(port: int) -> bool:
    try:
        _, writer = await asyncio.open_connection(LOOPBACK, port)
    except OSError:
        return False
    writer.close()
    return True


async def answers(port: int, path: str, host: str = LOOPBACK) -> bool:
    def ask() -> bool:
        with closing(http.client.HTTPConnection(host, port, timeout=5)) as connection:
            try:
                connection.request("GET", path)
                return connection.getresponse().status == http.HTTPStatus.OK
            except (OSError, http.client.HTTPException):
                return False

    return await asyncio.to_thread(ask)
