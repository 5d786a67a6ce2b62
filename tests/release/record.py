"""`python -m tests.release.record VERSION` keeps a snapshot of the code that runs it.

docs/compatibility.md says when and how.
"""

import gzip
import shutil
import sys
import tempfile
from pathlib import Path

import uvloop

from scripts import protos
from tests import infrastructure as shared
from tests.media_worker import footage
from tests.processes import Up, coinslot, forget_own_settings
from tests.release import snapshot, surface
from tests.release.scenario import PASSWORD, Scenario
from tests.stack import ok


async def record_surface(release, scratch):
    snapshot.write(release / "surface.json", surface.current())
    protos.protoc(scratch, "--include_imports", f"-o{scratch / 'image'}", *protos.SOURCES)
    image = gzip.compress((scratch / "image").read_bytes(), mtime=0)
    (release / "protos.binpb.gz").write_bytes(image)
    status, catalog = await coinslot("catalog", "default")
    assert status == 0, catalog
    (release / "catalog.toml").write_text(catalog)


async def record_data_folder(kept, data, clip):
    """A real `coinslot up`, with one user and one file. PostgreSQL's folder is kept as a dump."""
    async with Up(data) as up:
        login = ok(await up.http.post("/auth/signup", json=PASSWORD))
        up.http.headers["authorization"] = f"Bearer {login['token']}"
        body = {"filename": "clip.mp4", "size_bytes": len(clip)}
        announced = ok(await up.http.post("/api/v1/assets", json=body), 201)
        ok(await up.http.put(announced["upload_url"], content=clip))
        asset = f"/api/v1/assets/{announced['asset']['id']}"
        ok(await up.http.post(f"{asset}/confirm", json={}))
        ok(await up.http.post("/credits/add", json={"seconds": 75}))
        seconds = ok(await up.http.get("/credits/balance"))["balance_seconds"]
        url = up.environment["COINSLOT_DATABASE_URL"]
        shutil.copytree(data / "media", kept / "data" / "media")
        shutil.copy(data / "secrets.json", kept / "data")
        snapshot.dump_database(url, kept)
    facts = {
        "user_id": login["user_id"],
        "password": PASSWORD,
        "asset": asset,
        "seconds": seconds,
        "postgres": snapshot.postgres_layout(data, url),
    }
    snapshot.write(kept / "facts.json", facts)


async def record_stored_data(infrastructure, release, scratch, clip):
    """Returns the calls whose replies are to be recorded."""
    stored = release / "stored"
    async with snapshot.deployed(infrastructure, release, scratch, snapshot.START) as deployment:
        await snapshot.run_on_database(deployment, "migrate")
        status, output = await coinslot("stripe", "sync", **deployment.stripe.environment)
        assert status == 0, output
        await deployment.start(*snapshot.SERVICES)
        scenario = Scenario(deployment, infrastructure.nats, clip)
        await scenario.play()
        shutil.copytree(scratch / "media", stored / "media")
        snapshot.dump_database(deployment.replica.settings["database_url"], stored)
        snapshot.write(stored / "stripe.json", snapshot.dump_stripe(deployment.stripe))
        snapshot.write(stored / "facts.json", scenario.facts)
    # The repeats come first, so that the reads would show one that had an effect.
    return [*scenario.repeats, *scenario.reads]


async def record_replies(infrastructure, release, scratch, calls):
    async with snapshot.restored(infrastructure, release, scratch) as (deployment, _):
        replies = [
            {"call": call, "reply": await deployment.with_files(await deployment.call(**call))}
            for call in calls
        ]
    snapshot.write(release / "stored" / "replies.json", replies)


async def record(release, scratch):
    clip = footage.video(scratch / "clip.mp4", seconds=1, rate=10).read_bytes()
    await record_surface(release, scratch)
    await record_data_folder(release / "up", scratch / "data", clip)
    before, after, servers = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(3))
    async with shared.running(servers) as infrastructure:
        calls = await record_stored_data(infrastructure, release, before, clip)
        await record_replies(infrastructure, release, after, calls)


def main(version):
    release = snapshot.SNAPSHOTS / version
    if release.exists():
        sys.exit(f"{release} exists. A release is recorded once.")
    forget_own_settings()
    release.mkdir(parents=True)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            uvloop.run(record(release, Path(scratch)))
    except BaseException:
        shutil.rmtree(release)
        raise


if __name__ == "__main__":
    main(*sys.argv[1:])
