"""One run: let the users loose, inflict the faults, wait without helping, and gather evidence."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from uuid import uuid4

import aiohttp

from coinslot.api.ledger.v1.ledger_pb2 import DebitRequest
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from tests.faults.chaos import auditor, cluster, faults, outside, users
from tests.faults.chaos.auditor import chats, sessions, tasks
from tests.faults.chaos.auditor.evidence import Evidence, Statement
from tests.faults.chaos.offer import TERMS
from tests.faults.chaos.staff import Staff
from tests.faults.chaos.users import jamming
from tests.faults.chaos.users.app import App, Scene
from tests.media_worker import footage

# From the last fault until all must be well. The longest back-off in the product is shorter.
RECOVERY_SECONDS = 240
# A phone gives up on a request after about this long.
_REQUEST_SECONDS = 20


class Run:
    def __init__(self, scene, stack, seed, regulars):
        self.scene, self.cluster, self._seed = scene, stack, seed
        self.regulars = [App(scene, f"user-{n}", seed) for n in range(regulars)]
        self.newcomers = []
        self.evidence = None
        # What the recovery waited for, and how many seconds after the last fault each wait ended.
        self.waits = {}
        scene.staff = Staff(scene, stack.database_url)

    async def play(self, schedule):
        """Returns what the auditor finds once nothing is, or when the time to recover is up."""
        scene = self.scene
        # Half are busy from the first fault on. The others have to sign up in spite of them.
        await asyncio.gather(scene.staff.sign_in(), *(app.sign_in() for app in self.regulars[::2]))
        scene.ends_at = time.monotonic() + max((fault.at_seconds for fault in schedule), default=0)
        living = asyncio.gather(
            users.regulars(self.regulars), users.newcomers(scene, self._seed, self.newcomers)
        )
        await asyncio.gather(*(faults.inflict(f, self.cluster, scene) for f in schedule))
        calm_since, found = time.monotonic(), ["The users could not finish what they had begun."]
        with suppress(TimeoutError):
            async with asyncio.timeout(RECOVERY_SECONDS):
                await living
                self.waits[f"users; the last did: {scene.last_done}"] = (
                    time.monotonic() - calm_since
                )
                found = ["The stores' notifications were not all taken."]
                await asyncio.gather(*scene.outside.letters)
                self.waits["the stores' notifications"] = time.monotonic() - calm_since
                while found := auditor.findings(await self.gather()):
                    self.waits[found[0]] = time.monotonic() - calm_since
                    # For whoever is watching a run that is slow to end.
                    (self.cluster.folder / "findings.txt").write_text("\n".join(found))
                    await asyncio.sleep(2)
        self.recovery_seconds = time.monotonic() - calm_since
        missing = [name for name in users.ACTIVITIES if not scene.happened[name]]
        return [*found, *scene.staff.surprises, *(f"Never happened: {name}." for name in missing)]

    async def gather(self):
        slots_free = self.evidence and self.evidence.slots_free
        if slots_free != TERMS.slots:
            slots_free = await self._count_free_slots()
        apps = [*self.regulars, *self.newcomers]
        statements = await asyncio.gather(*map(self._statement, apps))
        both = [(app.diary, one) for app, one in zip(apps, statements, strict=True)]
        self.evidence = Evidence(TERMS, both, slots_free=slots_free, **self.scene.outside.records())
        return self.evidence

    async def plant_double_charges(self):
        """Charge a session, a chat and a task again, by the ledger's own API. Returns their ids."""
        debit, planted = self.cluster.operator.stub(LedgerServiceStub).Debit, []
        for unit in (sessions.GPU, chats.UNIT, tasks.UNIT):
            charges = (
                (milli, reference, app.id)
                for app, (_, statement) in zip(self.regulars, self.evidence.users, strict=False)
                for reference, milli in statement.charges(unit).items()
            )
            milli, reference, user_id = max(charges)
            charge = {"user_id": user_id, "unit": unit, "amount_milli": milli, "allow_debt": True}
            await debit(
                DebitRequest(**charge, reason="planted", reference=reference, idempotency_key=unit)
            )
            planted.append(reference)
        return planted

    async def _count_free_slots(self):
        names = [f"latecomer-{uuid4()}" for _ in range(TERMS.slots + 1)]
        apps = await asyncio.gather(*(App(self.scene, name, 0).sign_in() for name in names))
        states = await asyncio.gather(*map(jamming.warm_up, apps))
        await asyncio.gather(*map(jamming.close, apps, (state["session_id"] for state in states)))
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

        statement = Statement(
            jobs=await listed("/api/v1/jobs", "jobs"),
            credits=(await app.call("GET", "/api/v1/credits"))["credits"],
            history=await listed("/api/v1/credits/history", "entries"),
            purchases=await listed("/api/v1/purchases", "purchases"),
        )
        if app.diary.subscription:
            statement.tier = (await app.call("GET", "/api/v1/users/me/billing"))["tier"]
        if app.diary.rental:
            statement.invoices = await listed("/api/v1/invoices", "invoices")
            # A preview would close a month that is due, which must happen with no help.
            if statement.invoices:
                preview = await app.call("GET", "/api/v1/invoicing/preview")
                statement.uninvoiced_cents = int(preview["total"]["minor"])
        # A rebuild repairs what it finds, so that has to be remembered.
        if await self.scene.staff.rebuild(app):
            app.diary.surprises.append("the journal did not rebuild to the cached balances")
        return statement


@asynccontextmanager
async def scene_of(folder, world, urls, pause_seconds):
    clip = footage.video(folder / "clip.mp4", seconds=1)
    timeout, unlimited = aiohttp.ClientTimeout(_REQUEST_SECONDS), aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(timeout=timeout, connector=unlimited) as http:
        yield Scene(http, urls, world, clip, 0, pause_seconds)


@asynccontextmanager
async def prepared(folder, seed, regulars):
    async with (
        outside.running(folder, seed) as world,
        cluster.running(folder, world.environment) as stack,
        # The load is the same however many share it.
        scene_of(folder, world, stack.urls, pause_seconds=regulars / 3) as scene,
    ):
        yield Run(scene, stack, seed, regulars)
