"""The CPU time of a write to an account with 5,000 grants or 900 holds, against a small account.

One caller repeats a write on one account, so no batch shares its cost. The time is that of the
ledger and PostgreSQL together.
"""

import asyncio
import contextlib
import itertools
from functools import partial
from uuid import uuid4

import psutil

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from tests.bench.rows import Row, alternately
from tests.processes import Up

WRITES = 80
_keys = map(str, itertools.count())


class Account:
    def __init__(self, up):
        self._up, self._ledger, self._user_id = up, up.stub(LedgerServiceStub), str(uuid4())

    def _fields(self, amount_milli):
        fields = {"user_id": self._user_id, "unit": "gpu_seconds", "amount_milli": amount_milli}
        return fields | {"idempotency_key": next(_keys)}

    async def fill(self, grants, holds):
        for _ in range(grants):
            grant = pb.GrantCreditRequest(kind=pb.GRANT_KIND_PERMANENT, **self._fields(10**6))
            await self._ledger.GrantCredit(grant)
        await asyncio.gather(*(self._hold() for _ in range(holds)))
        return self

    async def _hold(self):
        return await self._ledger.PlaceHold(pb.PlaceHoldRequest(**self._fields(1)))

    async def hold_and_capture(self):
        hold_id = (await self._hold()).hold_id
        capture = pb.CaptureHoldRequest(user_id=self._user_id, hold_id=hold_id, amount_milli=1)
        await self._ledger.CaptureHold(capture)

    async def cpu_ms(self, write):
        before = self._cpu_seconds()
        for _ in range(WRITES):
            await write()
        after = self._cpu_seconds()
        return 1000 * sum(used - before.get(pid, 0) for pid, used in after.items()) / WRITES

    def _cpu_seconds(self):
        ledger_pid, used = self._up.pid_of("billing-ledger"), {}
        for child in self._up.children():
            with contextlib.suppress(psutil.Error):
                if child.pid == ledger_pid or child.name() == "postgres":
                    used[child.pid] = sum(child.cpu_times()[:2])
        return used


async def measure(folder):
    async with Up(folder / "data") as up:
        sizes = [(5000, 0), (1, 900), (1, 0)]
        accounts = [await Account(up).fill(*size) for size in sizes]
        grants, holds, small = await alternately(
            *(partial(account.cpu_ms, account.hold_and_capture) for account in accounts), rounds=3
        )
    path = "CPU for a hold and its capture with {}, against one grant"
    return [
        Row(path.format("5,000 grants"), "ms", grants, small, at_most=2),
        Row(path.format("900 holds"), "ms", holds, small, at_most=2),
    ]
