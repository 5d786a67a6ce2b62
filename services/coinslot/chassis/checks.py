"""What `coinslot doctor` checks for every service. A service adds its own in a `checks` module."""

import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import grpc
import nats
import nats.errors
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coinslot.chassis import contract, registry
from coinslot.chassis.db import schema
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import SetupError
from coinslot.chassis.rpc.client import open_channel
from coinslot.chassis.security import credentials
from coinslot.chassis.security.tls import Tls
from coinslot.chassis.settings import ServiceSettings

# Checks share one event loop, on which some load an SDK, in a pod that may be short of CPU.
TIMEOUT_SECONDS = 20

_OLDEST_POSTGRES = 16
_MAX_SKEW_SECONDS = 5
_SERVER = """
    SELECT current_setting('server_version_num')::int / 10000 AS version,
           current_setting('fsync')::bool
               AND current_setting('synchronous_commit') <> 'off' AS durable,
           current_setting('max_connections')::int AS allowed,
           (SELECT sum(numbackends) FROM pg_stat_database) AS open,
           extract(epoch FROM clock_timestamp())::float AS now,
           (SELECT count(*) FROM dead_letters) AS dead
"""


@dataclass(frozen=True)
class Check:
    subject: str
    # It returns what it found. It fails with a `SetupError` that says what to do, or with
    # anything else, and then `advice` says it.
    run: Callable[[], Awaitable[str]]
    advice: str = ""


def common(service: str, settings: ServiceSettings) -> Iterator[Check]:
    yield Check("service key", partial(_service_key, service, settings))
    yield Check("PostgreSQL", partial(_postgres, service, settings), "Check COINSLOT_DATABASE_URL.")
    yield Check("NATS", partial(_nats, settings), "Check COINSLOT_NATS_URL and its password.")
    callees = {
        rpc.served_by
        for rpc in contract.rpcs().values()
        if {service, registry.EVERY} & set(rpc.access.services)
    }
    if registry.EVERY in callees:
        callees = set(registry.SERVICES)
    for callee in sorted(callees):
        advice = "Is it running? Check COINSLOT_ADDRESSES, and COINSLOT_TLS_DIR on both sides."
        yield Check(f"calls to {callee}", partial(_peer, callee, settings), advice)


async def _service_key(service: str, settings: ServiceSettings) -> str:
    listed = settings.service_public_keys
    if missing := [name for name in registry.SERVICES if name not in listed]:
        raise SetupError(f"COINSLOT_SERVICE_PUBLIC_KEYS lacks {', '.join(missing)}.")
    if credentials.public_half(settings.service_key.get_secret_value()) != listed[service]:
        raise SetupError(
            f"COINSLOT_SERVICE_KEY is not the key that COINSLOT_SERVICE_PUBLIC_KEYS lists for "
            f"{service}. Take both from one run of `coinslot secrets`."
        )
    return "matches its public half"


async def _postgres(service: str, settings: ServiceSettings) -> str:
    async with Database(settings.database_url.get_secret_value(), service) as database:
        await schema.require_current(database, service)
        [server] = await database.fetch(_SERVER)
    faults = {
        f"Upgrade to PostgreSQL {_OLDEST_POSTGRES} or later.": server["version"] < _OLDEST_POSTGRES,
        "Turn fsync and synchronous_commit on, or a crash loses charges.": not server["durable"],
        "Raise max_connections, or lower COINSLOT_DATABASE_POOL_SIZE.": (
            server["open"] > 0.9 * server["allowed"]
        ),
        "Its clock and this machine's disagree. Run NTP on both.": (
            abs(server["now"] - time.time()) > _MAX_SKEW_SECONDS
        ),
        "There are dead letters. See `coinslot dead-letters list`.": server["dead"] > 0,
    }
    if any(faults.values()):
        raise SetupError(" ".join(advice for advice, found in faults.items() if found))
    return f"version {server['version']}, {server['open']} of {server['allowed']} connections"


async def _nats(settings: ServiceSettings) -> str:
    failures = []

    async def note(failure: Exception) -> None:
        failures.append(failure)

    servers = [server.strip() for server in settings.nats_url.get_secret_value().split(",")]
    try:
        client = await nats.connect(
            servers, max_reconnect_attempts=1, reconnect_time_wait=0, error_cb=note
        )
    except nats.errors.NoServersError as error:
        raise (failures[-1] if failures else error) from None
    async with client:
        try:
            return f"JetStream has {(await client.jetstream().account_info()).streams} streams"
        except nats.errors.Error:
            raise SetupError("Turn JetStream on for this NATS server and account.") from None


async def _peer(service: str, settings: ServiceSettings) -> str:
    address = settings.address_of(service)
    async with open_channel(address, Tls.read(settings.tls_dir)) as channel:
        health: Any = health_pb2_grpc.HealthStub(channel)
        try:
            reply = await health.Check(health_pb2.HealthCheckRequest())
        except grpc.aio.AioRpcError as failure:
            raise ConnectionError(f"{address} is {failure.code().name}") from None
    if reply.status != reply.SERVING:
        raise SetupError(f"It is stopping, or can't reach its database. Run doctor for {service}.")
    return f"{address} is serving"
