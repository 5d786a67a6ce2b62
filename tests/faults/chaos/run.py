"""One run: let the users loose, inflict the faults, wait without helping, and gather evidence."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from uuid import uuid4

import aiohttp

from coinslot.api.ledger.v1.ledger_pb2 import DebitRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.auth.administration import administrators
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from tests.faults.chaos import auditor, cluster, faults, outside
from tests.faults.chaos.users import App, Scene
from tests.media_worker import footage
from tests.stack import ADMIN_PASSWORD

# From the last fault until all must be well. The longest back-off in the product is shorter.
RECOVERY_SECONDS = 240
# A phone gives up on a request after about this long.
_REQUEST_SECONDS = 20
_ADMIN = "auditor@example.com"


class Run:
    def __init__(self, scene, stack, seed, users):
        self.scene, self.cluster = scene, stack
        self.apps = [App(scene, f"user-{n}", seed) for n in range(users)]

    async def play(self, schedule):
        """Returns what the auditor finds once nothing is, or when the time to recover is up."""
        # Half are busy from the first fault on. The others have to sign up in spite of them.
        await asyncio.gather(*(app.sign_in() for app in self.apps[::2]))
        self.scene.ends_at = time.monotonic() + schedule[-1].at_seconds
        self.evidence, found = None, ["The users could not finish what they had begun."]
        living, world = asyncio.create_task(crowd(self.apps)), (self.cluster, self.scene.outside)
        await asyncio.gather(*(faults.inflict(fault, *world) for fault in schedule))
        calm_since = time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(RECOVERY_SECONDS):
                await living
                await asyncio.gather(*self.scene.outside.letters)
                while found := auditor.findings(await self.gather()):
                    await asyncio.sleep(2)
        self.recovery_seconds = time.monotonic() - calm_since
        return found

    async def gather(self):
        if self.evidence is None:
            async with Database(self.cluster.database_url, "auth") as database:
                await administrators.create(database, _ADMIN, ADMIN_PASSWORD, Clock().now())
            self._admin = await App(self.scene, "admin", 0).sign_in(
                "/api/v1/admin/login", email=_ADMIN, password=ADMIN_PASSWORD
            )
        slots_free = self.evidence and self.evidence.slots_free
        if slots_free != outside.TERMS.slots:
            slots_free = await self._count_free_slots()
        statements = await asyncio.gather(*map(self._statement, self.apps))
        users = [(app.diary, one) for app, one in zip(self.apps, statements, strict=True)]
        containers, disruptions = self.scene.outside.containers(), self.scene.outside.disruptions
        self.evidence = auditor.Evidence(outside.TERMS, containers, users, slots_free, disruptions)
        return self.evidence

    async def plant_double_charge(self):
        """Charge some session a second time, through the ledger's own front door."""
        app, session_id, milli = next(
            (app, session_id, session.told_milli)
            for app in self.apps
            for session_id, session in app.diary.sessions.items()
            if session.told_milli
        )
        charge = {"user_id": app.id, "unit": auditor.GPU, "amount_milli": milli, "allow_debt": True}
        await self.cluster.operator.stub(LedgerServiceStub).Debit(
            DebitRequest(**charge, reason="gpu_session", reference=session_id, idempotency_key="x")
        )
        return session_id

    async def _count_free_slots(self):
        names = [f"latecomer-{uuid4()}" for _ in range(outside.TERMS.slots + 1)]
        apps = await asyncio.gather(*(App(self.scene, name, 0).sign_in() for name in names))
        states = await asyncio.gather(*(app.warm_up() for app in apps))
        await asyncio.gather(*(a.close(s["session_id"]) for a, s in zip(apps, states, strict=True)))
        return sum(state["billing_state"] == "active" for state in states)

    async def _statement(self, app):
        async def listed(path, name):
            items, page = [], {"next_cursor": ""}
            while not items or page["next_cursor"]:
                query = {"limit": 100, "cursor": page["next_cursor"]}
                page = await app.call("GET", path, params=query)
                if not page[name]:
                    break
                items += page[name]
            return items

        jobs = await listed("/api/v1/jobs", "jobs")
        credits = (await app.call("GET", "/api/v1/credits"))["credits"]  # noqa: A001
        history = await listed("/api/v1/credits/history", "entries")
        purchases = await listed("/api/v1/purchases", "purchases")
        rebuilt = await self._admin.call("POST", f"/api/v1/credits/admin/rebuild/{app.id}")
        # A rebuild repairs what it finds, so that has to be remembered.
        if rebuilt["corrected"]:
            app.diary.surprises.append("the journal did not rebuild to the cached balances")
        return auditor.Statement(credits, history, purchases, jobs)


async def crowd(apps):
    """A third of them edit video too."""
    await asyncio.gather(*(app.live(edits=n % 3 == 0) for n, app in enumerate(apps)))


@asynccontextmanager
async def scene_of(folder, world, urls, pause_seconds):
    clip = footage.video(folder / "clip.mp4", seconds=1)
    timeout, unlimited = aiohttp.ClientTimeout(_REQUEST_SECONDS), aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(timeout=timeout, connector=unlimited) as http:
        yield Scene(http, urls, world, clip, 0, pause_seconds)


@asynccontextmanager
async def prepared(folder, seed, users):
    async with (
        outside.running(folder, seed) as world,
        cluster.running(folder, world.environment) as stack,
        # The load is the same however many share it.
        scene_of(folder, world, stack.urls, pause_seconds=users / 3) as scene,
    ):
        yield Run(scene, stack, seed, users)
