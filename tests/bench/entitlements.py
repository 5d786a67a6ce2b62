"""`GetEntitlements` over gRPC on 32 calls at a time, and a bulk grant of the beta."""

import asyncio
import itertools
import time
from functools import partial
from types import SimpleNamespace

import grpc

from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.auth.administration import administrators
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.security.credentials import OPERATOR, Credential
from coinslot.chassis.settings import Settings
from coinslot.local.ports import LOOPBACK
from tests.bench import bare
from tests.bench.rows import Row, alternately
from tests.clock import eventually
from tests.processes import Up
from tests.stack import ADMIN_PASSWORD, User

RESOLVE = "/coinslot.api.entitlement.v1.EntitlementService/GetEntitlements"
BARE = "/coinslot.api.ledger.v1.CreditsService/GetBalance"
SECONDS = 2
_MEMBERS = "INSERT INTO members SELECT gen_random_uuid() FROM generate_series(1, $1) RETURNING *"


async def per_second(address, method, payloads, token):
    async def caller():
        answered = 0
        while time.monotonic() < started + SECONDS:
            await send(next(turns), metadata=[("authorization", f"Bearer {token}")])
            answered += 1
        return answered

    async with grpc.aio.insecure_channel(address) as channel:
        send, turns = channel.unary_unary(method), itertools.cycle(payloads)
        started = time.monotonic()
        return sum(await asyncio.gather(*(caller() for _ in range(32)))) / (
            time.monotonic() - started
        )


async def sign_in_admin(up):
    login = {"email": "bench@example.com", "password": ADMIN_PASSWORD}
    async with Database(up.environment["COINSLOT_DATABASE_URL"], "auth") as database:
        await administrators.create(database, *login.values(), Clock().now())
    return await User(up.http, Clock(), "bench", "/api/v1/admin/login", login).sign_in()


async def in_step(database):
    async def nobody_is_due():
        return not await database.fetch("SELECT FROM members WHERE due_at <= now() LIMIT 1")

    await eventually(nobody_is_due, timeout=900)


async def bulk_grant(admin, database, count):
    """The users, and the seconds until the reply and until the ledger has every allowance."""
    user_ids = [str(row["user_id"]) for row in await database.fetch(_MEMBERS, count)]
    await in_step(database)
    started = time.monotonic()
    reply = await admin.post("/api/v1/admin/beta/bulk-grant", json={"user_ids": user_ids})
    replied = time.monotonic() - started
    assert reply.json()["granted"] == count, reply.text
    await in_step(database)
    return SimpleNamespace(user_ids=user_ids, replied=replied, done=time.monotonic() - started)


async def measure(folder):
    async with Up(folder / "data") as up:
        env, user, admin = up.environment, await up.sign_in(), await sign_in_admin(up)
        async with Database(env["COINSLOT_DATABASE_URL"], "entitlement") as database:
            _, few, many = [await bulk_grant(admin, database, n) for n in (200, 1000, 10_000)]
        for number in range(10):
            await admin.post("/api/v1/admin/flags", json={"name": f"f{number}", "percentage": 50})

        address = Settings(addresses=env["COINSLOT_ADDRESSES"]).address_of("entitlement")
        token = Credential(OPERATOR, env["COINSLOT_SERVICE_KEY"], Clock()).token_for("entitlement")
        requests = [GetEntitlementsRequest(user_id=i).SerializeToString() for i in many.user_ids]
        async with bare.running(up, user, folder) as (bare_port, _):
            ours, baseline = await alternately(
                partial(per_second, address, RESOLVE, requests, token),
                partial(per_second, f"{LOOPBACK}:{bare_port}", BARE, [b""], token),
            )
    return [
        Row("Entitlements, against the bare handler", "/s", ours, baseline, at_least=0.5),
        Row(
            "Bulk grant to 10,000, against 1,000: reply", "s", many.replied, few.replied, at_most=12
        ),
        Row("The same, until all allowances are set", "s", many.done, few.done, at_most=12),
    ]
