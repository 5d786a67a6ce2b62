"""`coinslot up` on a small file system of the test's own, which fills and is freed."""

import os

import nats
import nats.errors
import pytest

from coinslot.chassis.events.bus import REFUSES_EVENTS, SUBJECT_PREFIX
from tests import small_disk as disks
from tests.chassis.standby import ask
from tests.clock import eventually
from tests.processes import Up, coinslot
from tests.stack import ok

pytestmark = pytest.mark.long

SIZE_MIB = 160
CATALOG = """
modules = []
default_tier = "basic"
tiers.basic.rank = 0
units.credits.label = "credits"
welcome_credit.credits = 20
"""


@pytest.fixture
def small_disk(tmp_path):
    with disks.mounted(tmp_path / "disk", SIZE_MIB) as is_mounted:
        if not is_mounted:
            pytest.skip("Only root on Linux can mount a tmpfs.")
        yield tmp_path / "disk"


async def test_a_full_disk_is_told_of_and_heals_when_it_is_freed(small_disk, tmp_path):
    (catalog := tmp_path / "catalog.toml").write_text(CATALOG)
    # The prefix is here to show that the commands find it in the stack's folder.
    settings = {"COINSLOT_CATALOG": str(catalog), "COINSLOT_SCHEMA_PREFIX": "shop_"}
    async with Up(small_disk / "data", **settings) as up:
        early = await up.sign_in()

        async def doctor():
            return await coinslot("doctor", "auth", "--data-dir", up.data_dir)

        async def balance(user):
            return ok(await user.get("/api/v1/credits"))

        async def sign_up(name):
            reply = await up.http.post("/auth/mock-login", json={"test_user_id": name})
            return reply.status_code

        async def is_unready():
            return (await up.http.get("/readyz")).status_code == 503

        welcome = await balance(early)
        disks.fill(filler := small_disk / "filler")
        assert await sign_up("while-full") in (200, 503)
        # A small event may still fit in the last page of the stream's file.
        async with await nats.connect(up.environment["COINSLOT_NATS_URL"]) as client:
            with pytest.raises(nats.errors.Error):
                await client.jetstream().publish(f"{SUBJECT_PREFIX}.x", bytes(9000), timeout=0.5)

        # Room for PostgreSQL's writes, and too little for NATS to be restarted.
        os.truncate(filler, filler.stat().st_size - 6 * disks.MIB)
        assert await sign_up("while-nats-refuses") == 200
        await eventually(is_unready)
        assert await balance(early) == welcome
        status, output = await doctor()
        assert status == 1
        assert f"FAIL  NATS: {REFUSES_EVENTS}" in output

        filler.unlink()
        await up.ready()
        for name in ("while-full", "while-nats-refuses", "late"):
            user = await up.sign_in(name)

            async def is_welcomed(user=user):
                return await balance(user) == welcome

            await eventually(is_welcomed)
        database = up.environment["COINSLOT_DATABASE_URL"]
        await eventually(lambda: ask(database, "SELECT count(*) = 0 FROM shop_auth.outbox"))
        status, output = await doctor()
        assert status == 0, output
        status, output = await coinslot("ledger", "verify", "--data-dir", up.data_dir)
        assert status == 0, output
