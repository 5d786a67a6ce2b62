"""`coinslot up` on a small file system of the test's own, which fills and is freed."""

import contextlib
import shutil
import subprocess

import pytest

from tests.clock import eventually
from tests.processes import Up, coinslot
from tests.stack import ok

pytestmark = pytest.mark.long

MIB = 1024**2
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
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={SIZE_MIB}m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("Only root on Linux can mount a tmpfs.")
    try:
        assert shutil.disk_usage(disk).total == SIZE_MIB * MIB
        yield disk
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def fill(file):
    with contextlib.suppress(OSError), file.open("wb", buffering=0) as filler:
        for _ in range(SIZE_MIB + 1):
            filler.write(bytes(MIB))
    assert shutil.disk_usage(file).free < MIB


async def test_a_full_disk_is_told_of_and_heals_when_it_is_freed(small_disk, tmp_path):
    (catalog := tmp_path / "catalog.toml").write_text(CATALOG)
    async with Up(small_disk / "data", COINSLOT_CATALOG=str(catalog)) as up:
        early, statuses, names = await up.sign_in(), set(), []

        async def doctor():
            return await coinslot("doctor", "auth", "--data-dir", up.data_dir)

        async def balance(user):
            return ok(await user.get("/api/v1/credits"))

        async def nats_refuses():
            """Each sign-up writes events, until one needs more room than its file has."""
            name = f"user-{len(names)}"
            reply = await up.http.post("/auth/mock-login", json={"test_user_id": name})
            statuses.add(reply.status_code)
            names.append(name)
            return (await up.http.get("/readyz")).status_code == 503

        welcome = await balance(early)
        fill(small_disk / "filler")
        await eventually(nats_refuses)
        status, output = await doctor()
        assert status == 1
        assert "Free space on its disk, and then restart it" in output
        assert statuses <= {200, 503}

        (small_disk / "filler").unlink()
        await up.ready()
        for name in (*names[-3:], "late"):
            user = await up.sign_in(name)

            async def is_welcomed(user=user):
                return await balance(user) == welcome

            await eventually(is_welcomed)
        status, output = await doctor()
        assert status == 0, output
