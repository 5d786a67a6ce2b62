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
from nats.js import JetStreamContext
from nats.js.errors import NotFoundError

from coinslot.chassis import contract, registry
from coinslot.chassis.clock import Clock
from coinslot.chassis.db import schema
from coinslot.chassis.db.database import READ_ONLY, STATEMENT_TIMEOUT_SECONDS, Database
from coinslot.chassis.db.held_locks import HeldLocks
from coinslot.chassis.egress import try_connection
from coinslot.chassis.errors import SetupError
from coinslot.chassis.events import bus
from coinslot.chassis.rpc.client import open_channel
from coinslot.chassis.rpc.rate_limits import describe_floods
from coinslot.chassis.rpc.server import FAULT, FAULTLESS
from coinslot.chassis.security import credentials
from coinslot.chassis.security.tls import Tls
from coinslot.chassis.settings import ServiceSettings
from coinslot.chassis.telemetry import tracing

# Checks share one event loop, on which some load an SDK, in a pod that may be short of CPU.
TIMEOUT_SECONDS = 20

_OLDEST_POSTGRES = 16
_MAX_SKEW_SECONDS = 5
_REPLICA_SECONDS = 5
_NEEDS_MAJORITY = (
    "In a cluster, first check that more than half of the nodes are running, and give them some "
    "seconds to elect a leader."
)
_SERVER = """
    SELECT current_setting('server_version_num')::int / 10000 AS version,
           current_setting('fsync')::bool
               AND current_setting('synchronous_commit') <> 'off' AS durable,
           current_setting('max_connections')::int AS allowed,
           (SELECT sum(numbackends) FROM pg_stat_database) AS open,
           extract(epoch FROM clock_timestamp())::float AS now,
           (SELECT count(*) FROM dead_letters) AS dead,
           current_setting('transaction_read_only')::bool AS read_only,
           -- The server would have ended these transactions, if their processes were running.
           (SELECT string_agg(pid::text, ', ') FROM pg_stat_activity
            WHERE application_name = current_setting('application_name')
                AND datname = current_database() AND state LIKE 'idle in transaction%'
                AND state_change < now() - $1 * interval '1 s') AS frozen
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
    yield Check("locks", partial(_locks, service, settings), "Check COINSLOT_DATABASE_URL.")
    yield Check("floods", partial(_floods, service, settings), "Check COINSLOT_DATABASE_URL.")
    yield Check("NATS", partial(_nats, settings), "Check COINSLOT_NATS_URL and its password.")
    yield Check("running replica", partial(_replica, service, settings))
    if collector := tracing.collector():
        _, url = collector
        yield Check("collector", partial(try_connection, url), "Check OTEL_EXPORTER_OTLP_ENDPOINT.")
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
        [server] = await database.fetch(_SERVER, STATEMENT_TIMEOUT_SECONDS + 5)
    faults = {
        READ_ONLY: server["read_only"],
        f"Frozen server processes hold locks: {server['frozen']}. Resume them (kill -CONT), "
        "or restart PostgreSQL.": server["frozen"],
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


async def _locks(service: str, settings: ServiceSettings) -> str:
    async with Database(settings.database_url.get_secret_value(), service) as database:
        return await HeldLocks(database, Clock()).check()


async def _floods(service: str, settings: ServiceSettings) -> str:
    async with Database(settings.database_url.get_secret_value(), service) as database:
        return await describe_floods(database, Clock())


async def _nats(settings: ServiceSettings) -> str:
    failures = []

    async def note(failure: Exception) -> None:
        failures.append(failure)

    url = settings.nats_url.get_secret_value()
    options = bus.connect_options(url, settings.nats_credentials_file)
    try:
        client = await nats.connect(
            **options, max_reconnect_attempts=1, reconnect_time_wait=0, error_cb=note
        )
    except nats.errors.NoServersError as error:
        raise (failures[-1] if failures else error) from None
    async with client:
        return await _stream(client.jetstream())


async def _stream(jetstream: JetStreamContext) -> str:
    try:
        stream = await jetstream.stream_info(bus.STREAM)
    except NotFoundError:
        return "JetStream is on, and the first service to start will make the stream"
    except nats.errors.Error:
        raise SetupError(
            "Turn JetStream on for this NATS server and account. If it has turned itself off, "
            f"free space on its disk and restart it. {_NEEDS_MAJORITY}"
        ) from None
    clustered = bool(stream.cluster and stream.cluster.name)
    try:
        await bus.publish_probe(jetstream)
    except nats.errors.Error:
        advice = f"{bus.REFUSES_EVENTS} {_NEEDS_MAJORITY}" if clustered else bus.REFUSES_EVENTS
        raise SetupError(advice) from None
    if clustered and stream.config.num_replicas == 1:
        raise SetupError(
            "The stream is on one node of the cluster, and events stop if that node is lost. "
            f"Run `nats stream edit {bus.STREAM} --replicas {bus.REPLICAS}`."
        )
    return "JetStream stored a probe"


async def _replica(service: str, settings: ServiceSettings) -> str:
    """The faults that the service finds in itself: see `Host.watch`."""
    if settings.probe_listen:
        # In a pod, this is the replica beside us, and a network policy may hide the others.
        address, tls = f"localhost:{settings.probe_listen.rpartition(':')[2]}", None
    else:
        address, tls = settings.address_of(service), Tls.read(settings.tls_dir)
    async with open_channel(address, tls) as channel:
        health: Any = health_pb2_grpc.HealthStub(channel)
        call = health.Check(
            health_pb2.HealthCheckRequest(service=FAULTLESS), timeout=_REPLICA_SECONDS
        )
        try:
            await call
        except grpc.aio.AioRpcError:
            return f"none answers at {address}, so none was asked"
        trailers = await call.trailing_metadata()
    if faults := [fault.decode() for name, fault in trailers if name == FAULT]:
        raise SetupError(" ".join(faults))
    return f"{address} reports no fault"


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
