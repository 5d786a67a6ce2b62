"""Services in the test's own process, on a clock that the test moves, behind a real Envoy."""

import asyncio
import copy
import email.policy
import functools
import secrets
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta

import httpx
from aiohttp import web
from nats.js.errors import NotFoundError

from coinslot.auth.administration import administrators
from coinslot.chassis import host, registry
from coinslot.chassis.db.database import Database
from coinslot.chassis.events.bus import STREAM, subject_of
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.security import credentials
from coinslot.gateway.settings import GatewaySettings
from coinslot.local.ports import LOOPBACK
from coinslot.local.simulator import Simulator
from tests.clock import eventually

GPU_API_KEY = "key-of-the-test-gpu"
ADMIN_PASSWORD = "password of a test administrator"


@functools.cache
def _tls():
    # Never used, but httpx would spend 20 ms on making one for each client.
    return httpx.create_ssl_context()


def http_client(url):
    limits = httpx.Limits(max_connections=None)
    return httpx.AsyncClient(
        base_url=url, timeout=60, trust_env=False, verify=_tls(), limits=limits
    )


def ok(response, status=200):
    """Assert that a reply is a success, and return its JSON."""
    assert response.status_code == status, response.text
    body = response.json()
    assert body.get("ok", True) is True
    return body


def refusal(response, status, code=None):
    """Assert that a reply is an error in the one shape, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/json"
    body = response.json()
    shortfall = {"unit", "needed", "available", "debt", "resets_at"}
    more = shortfall if body["code"] == "INSUFFICIENT_CREDITS" else set()
    if response.url.path.startswith("/proxy/"):
        assert body.pop("error")["message"] == body["detail"]
    assert set(body) == {"ok", "code", "detail", "support_id"} | more
    assert body["ok"] is False
    assert len(body["support_id"]) == 8
    assert code in (None, body["code"]), body
    return body["detail"]


class User:
    """An app. It signs in again by itself when the clock has passed its token's end."""

    def __init__(self, http, clock, name, route="/auth/mock-login", fields=None):
        self.name = name
        self._http = http
        self._clock = clock
        self._route = route
        self._fields = {"test_user_id": name} if fields is None else fields

    async def sign_in(self):
        response = await self._http.post(self._route, json=self._fields)
        assert response.status_code == 200, response.text
        login = response.json()
        self.id, self.token = login["user_id"], login["token"]
        self.refresh_token = login["refresh_token"]
        self._expires_at = self._clock.now() + timedelta(seconds=login["expires_in"] - 1)
        return self

    def via(self, replica):
        """The same user, calling another gateway."""
        other = copy.copy(self)
        other._http = replica.http
        return other

    async def request(self, method, path, headers=None, **options):
        if self._clock.now() >= self._expires_at:
            await self.sign_in()
        headers = {"authorization": f"Bearer {self.token}", **(headers or {})}
        return await self._http.request(method, path, headers=headers, **options)

    get = functools.partialmethod(request, "GET")
    post = functools.partialmethod(request, "POST")
    put = functools.partialmethod(request, "PUT")
    patch = functools.partialmethod(request, "PATCH")
    delete = functools.partialmethod(request, "DELETE")


class Guest(User):
    """A guest has no way to sign in again, and refreshes instead."""

    async def sign_in(self):
        await super().sign_in()
        self._route, self._fields = "/auth/refresh", {"refresh_token": self.refresh_token}
        return self


class Replica:
    """One of each of the named services, and their gateway."""

    def __init__(self, infrastructure, gateway, clock, settings, services=registry.SERVICES):
        self.services = services
        self.gateway = gateway
        self.clock = clock
        self.settings = settings
        self.http = http_client(gateway.url)
        self.hosts = {}
        self._infrastructure = infrastructure
        self._running = {}
        self._peers = {}

    async def start(self, name, **overrides):
        """`media-worker.worker` is that service's worker role, which no stack starts by itself."""
        service_name, _, role = name.partition(".")
        service = host.find_service(service_name, worker=bool(role))
        values = self.settings | {
            "addresses": self.gateway.addresses,
            "public_url": self.gateway.url,
            "listen": f"{LOOPBACK}:0" if role else self.gateway.addresses[name],
            "service_key": self._infrastructure.service_keys[service_name],
        }
        values |= overrides
        url = values["database_url"]
        async with AsyncExitStack() as resources:
            database = await self._infrastructure.recycled.pools(
                url, service_name, (self.gateway.replica, role)
            ) or await resources.enter_async_context(Database(url, service_name))
            running = host.running(service, service.settings(**values), self.clock, database)
            self.hosts[name] = await resources.enter_async_context(running)
            self._running[name] = resources.pop_all()

    async def stop(self, name):
        del self.hosts[name]
        await self._running.pop(name).aclose()

    def stub(self, stub_type, caller=credentials.OPERATOR):
        """A gRPC client with a service's credential. Its failures are chassis errors."""
        if caller not in self._peers:
            key = self._infrastructure.service_keys[caller]
            credential = credentials.Credential(caller, key, self.clock)
            self._peers[caller] = Peers(self.gateway.addresses.__getitem__, credential)
        return self._peers[caller].stub(stub_type)

    async def sign_in(self, name=None, **more):
        name = name or secrets.token_hex(6)
        return await User(
            self.http, self.clock, name, fields={"test_user_id": name} | more
        ).sign_in()

    async def sign_in_as_guest(self):
        return await Guest(self.http, self.clock, None, "/auth/guest", {}).sign_in()

    async def sign_in_at(self, route, **fields):
        """A user of any other way in, such as `/auth/signup`."""
        return await User(self.http, self.clock, fields.get("email"), route, fields).sign_in()

    async def sign_in_admin(self):
        """A new administrator, who has just given their password. Their `name` is their email."""
        address, database = f"{secrets.token_hex(6)}@example.com", self.hosts["auth"].database
        await administrators.create(database, address, ADMIN_PASSWORD, self.clock.now())
        return await self.sign_in_at("/api/v1/admin/login", email=address, password=ADMIN_PASSWORD)

    async def __aenter__(self):
        # An import blocks the event loop, and could outlast another service's time to connect.
        for name in self.services:
            host.find_service(name.partition(".")[0])
        try:
            # A task group, so that a failure leaves no other service still starting.
            async with asyncio.TaskGroup() as starting:
                for name in self.services:
                    starting.create_task(self.start(name))
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        await self.http.aclose()
        for peers in self._peers.values():
            await peers.close()
        await asyncio.gather(*map(self.stop, list(self._running)))


class Stack(Replica):
    """A replica, and what replicas share: the database, the events and the GPU."""

    def __init__(
        self, infrastructure, gateway, clock, settings, services, gpu, gpu_faults, resources
    ):
        super().__init__(infrastructure, gateway, clock, settings, services)
        self.gpu = gpu
        # aiohttp middlewares in front of the simulator. A test may change the list at any time.
        self.gpu_faults = gpu_faults
        self.database_url = settings["database_url"]
        self._resources = resources

    async def twin(self):
        gateway = await self._infrastructure.gateway(1, **gateway_settings(self.settings))
        twin = Replica(self._infrastructure, gateway, self.clock, self.settings, self.services)
        return await self._resources.enter_async_context(twin)

    async def sql(self, service, sql, *arguments):
        database = await self._infrastructure.recycled.pools(self.database_url, service, "tests")
        return await database.fetch(sql, *arguments)

    def mail(self, to=None):
        """The mail that has been written so far, oldest first. Wait for it with `eventually`."""
        assert "notifier" in (*self.services, *self.hosts), "Only the notifier writes mail."
        files = sorted(self.settings["mail_dir"].glob("*.eml"))
        found = [
            email.message_from_bytes(f.read_bytes(), policy=email.policy.default) for f in files
        ]
        return [message for message in found if to in (None, message["to"])]

    async def events(self, event_type):
        """Every event of a type that has been published, once the outboxes are empty."""

        async def relayed():
            services = self.hosts.keys() & registry.SERVICES
            return not any([await self.sql(name, "SELECT FROM outbox") for name in services])

        await eventually(relayed)
        jetstream, found, sequence = self._infrastructure.nats.jetstream(), [], 0
        while True:
            try:
                message = await jetstream.get_msg(
                    STREAM, seq=sequence + 1, subject=subject_of(event_type), next=True
                )
            except NotFoundError:
                return found
            found.append(event_type.FromString(message.data or b""))
            sequence = message.seq


def gateway_settings(settings):
    return {name: value for name, value in settings.items() if name in GatewaySettings.model_fields}


@asynccontextmanager
async def serving_gpu(gpu, faults):
    @web.middleware
    async def through_faults(request, handler):
        for fault in reversed(faults):
            handler = functools.partial(fault, handler=handler)
        return await handler(request)

    app = gpu.app()
    app.middlewares.insert(0, through_faults)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, LOOPBACK, 0).start()
    port = runner.addresses[0][1]
    try:
        yield f"http://{LOOPBACK}:{port}"
    finally:
        await runner.cleanup()


def service_settings(infrastructure, database_url):
    keys = infrastructure.service_keys
    return {
        "mode": "development",
        "database_url": database_url,
        "nats_url": infrastructure.nats_url,
        "secret_key": infrastructure.secret_key,
        "service_public_keys": {name: credentials.public_half(key) for name, key in keys.items()},
        "mail_dir": infrastructure.folder / "mail" / secrets.token_hex(6),
        "storage_dir": infrastructure.folder / "media" / secrets.token_hex(6),
        "scratch_dir": infrastructure.folder / "scratch" / secrets.token_hex(6),
        "drain_seconds": 0,
        # On a clock that the test moves, a stall of this busy process is not an outage.
        "outage_silence_seconds": 60,
        "event_retry_seconds": 0.01,
    }


@asynccontextmanager
async def running(infrastructure, clock, overrides, services=registry.SERVICES):
    await infrastructure.forget_events()
    async with AsyncExitStack() as resources:
        database_url = await infrastructure.recycled.clean()
        gpu, faults = Simulator(GPU_API_KEY, clock, warmup_seconds=0), []
        settings = service_settings(infrastructure, database_url) | {
            "gpu_url": await resources.enter_async_context(serving_gpu(gpu, faults)),
            "gpu_api_key": GPU_API_KEY,
            **overrides,
        }
        gateway = await infrastructure.gateway(**gateway_settings(settings))
        stack = Stack(infrastructure, gateway, clock, settings, services, gpu, faults, resources)
        async with stack:
            yield stack
