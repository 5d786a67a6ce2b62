"""A hold with its capture, for a random one of 1,000 users, against `pgbench`.

The baseline, the number of callers and the length of a round are those of `debits`. Each caller
waits for its hold, captures it, and starts again. A pair counts once its capture has succeeded,
and the ledger must have charged exactly the pairs that were sent.
"""

import asyncio
import itertools
import random
from functools import partial

import aiohttp
import asyncpg

from coinslot.api.entitlement.v1 import usage_pb2 as pb
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from tests.bench.debits import CLIENTS, USERS, fund_users, per_second, prepare_pgbench
from tests.bench.entitlements import sign_in_admin
from tests.bench.rows import Row, alternately
from tests.processes import Up
from tests.server_api.team import TeamServer

CALLERS = 4 * CLIENTS
UNIT = "gpu_seconds"
_CHARGED = "SELECT sum(amount_milli) FROM billing_ledger.journal WHERE kind = 'usage'"


class Pairs:
    def __init__(self, up, users, http):
        self.sent = 0
        self._usage, self._users, self._http = up.stub(UsageServiceStub), users, http
        self._keys = map(str, itertools.count())

    async def enrol(self, users):
        for user in users:
            await self._usage.CheckUsage(pb.CheckUsageRequest(user_id=user, unit=UNIT))

    async def over_grpc(self):
        cost = {"user_id": random.choice(self._users), "amount_milli": 1}
        request = pb.HoldUsageRequest(unit=UNIT, idempotency_key=next(self._keys), **cost)
        hold = await self._usage.HoldUsage(request)
        await self._usage.CaptureUsage(pb.CaptureUsageRequest(hold_id=hold.hold_id, **cost))
        self.sent += 1
        return 1

    async def over_rest(self):
        holds = f"/api/v1/server/users/{random.choice(self._users)}/holds"
        hold = await self._post(holds, unit=UNIT, amount=0.001)
        await self._post(f"{holds}/{hold['hold_id']}/capture", amount=0.001)
        self.sent += 1
        return 1

    async def _post(self, path, **fields):
        headers = {"idempotency-key": next(self._keys)}
        async with self._http.post(path, json=fields, headers=headers) as reply:
            reply.raise_for_status()
            return await reply.json()


async def measure(folder):
    async with Up(folder / "data") as up:
        pgbench = await prepare_pgbench(up, folder)
        users = [str(user) for user in await fund_users(up, USERS)]
        server = await TeamServer.issued_by(await sign_in_admin(up), up.http, scopes=["usage"])
        headers = {"authorization": f"Bearer {server.token}"}
        async with aiohttp.ClientSession(up.url, headers=headers) as http:
            pairs = Pairs(up, users, http)
            await asyncio.gather(*(pairs.enrol(users[n::CLIENTS]) for n in range(CLIENTS)))
            rest, grpc, baseline = await alternately(
                partial(per_second, [pairs.over_rest] * CALLERS),
                partial(per_second, [pairs.over_grpc] * CALLERS),
                pgbench,
                rounds=3,
            )
        database = await asyncpg.connect(up.environment["COINSLOT_DATABASE_URL"])
        assert await database.fetchval(_CHARGED) == pairs.sent
        await database.close()
    return [
        Row("A hold and its capture, REST, against pgbench", "/s", rest, baseline, at_least=0.08),
        Row("A hold and its capture, gRPC, against pgbench", "/s", grpc, baseline, at_least=0.08),
    ]
