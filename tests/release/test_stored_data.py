"""What a release stored opens on today's code, and the work that it left open gets done."""

import shutil
from contextlib import ExitStack

import pytest

from coinslot.chassis.db.database import Database
from coinslot.local import postgres
from coinslot.local.supervisor import Supervisor
from tests.clock import eventually
from tests.fakes.stripe.server import post_event
from tests.processes import Up
from tests.release import snapshot
from tests.stack import ok

each_release = pytest.mark.parametrize("release", snapshot.RELEASES, ids=lambda path: path.name)


def differences(released, today, path=""):
    """Where a reply departs from the released one. Only a new field is no difference."""
    if isinstance(released, dict) and isinstance(today, dict):
        for name, value in released.items():
            if name in today:
                yield from differences(value, today[name], f"{path}.{name}")
            else:
                yield f"{path}.{name} is gone"
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        for place, pair in enumerate(zip(released, today, strict=True)):
            yield from differences(*pair, f"{path}[{place}]")
    elif released != today or isinstance(released, bool) != isinstance(today, bool):
        yield f"{path} was {released!r}, and is {today!r}"


def test_a_reply_may_gain_a_field_and_change_in_no_other_way():
    released = {"rows": [{"a": 1}]}
    assert not list(differences(released, {"rows": [{"a": 1, "b": 2}], "more": 3}))
    for rows in ([{"a": 2}], [{"a": "1"}], [{"a": True}], [{}], [], [{"a": 1}] * 2, None):
        assert list(differences(released, {"rows": rows})), rows


async def balance(deployment, user, unit="gpu_seconds"):
    """What is available and what is held. Unlike a REST read, this sets off no pending work."""
    body = {"user_id": deployment.users[user]["user_id"], "unit": unit}
    reply = await deployment.call(None, "RPC ledger.v1.LedgerService.GetBalances", body)
    [found] = reply["balances"]
    return int(found["available_milli"]) / 1000, int(found["held_milli"]) / 1000


async def reaches(deployment, user, gpu_seconds):
    async def there():
        # Time creeps on, for the work that waits to be tried again.
        deployment.clock.advance(1)
        return await balance(deployment, user) == (gpu_seconds, 0)

    await eventually(there)


async def check_replies(deployment, release):
    found = []
    for recorded in snapshot.read(release / "stored" / "replies.json"):
        call = recorded["call"]
        reply = await deployment.with_files(await deployment.call(**call))
        found += differences(recorded["reply"], reply, f"{call['route']} as {call['caller']}: ")
    assert not found, "\n".join(found)


async def check_report(deployment):
    admin = await deployment.replica.sign_in_admin()

    async def report(**query):
        return ok(await admin.get("/api/v1/admin/report", params=query))["report"]

    async def trial_counted():
        deployment.clock.advance(10)
        return (found := await report())["trials"]["started"] == 1 and found

    [invoice] = ok(await admin.get("/api/v1/admin/invoices"))["invoices"]
    ok(await admin.post(f"/api/v1/admin/invoices/{invoice['id']}/mark-paid", json={}))
    found = await eventually(trial_counted)
    assert [(p["product"], p["store"], p["net"]) for p in found["revenue"]["products"]] == [
        ("reserved_slots", "invoice", 300),
        ("gpu_10_minutes", "apple", 1.99),
        ("hobby_monthly", "apple", 1.99),
    ]
    assert found["subscribers"]["at_end"] == 1
    [gpu] = [unit for unit in found["units"] if unit["unit"] == "gpu_seconds"]
    assert [user["used"] for user in gpu["heaviest_users"][:2]] == [500, 500]
    assert gpu["outstanding"]["bought"] == 600
    # The release kept nothing of a Stripe trial that had ended.
    assert (await report(last_day="2020-01-01"))["trials"]["incomplete"]


async def check_open_work(deployment, facts):
    # The unsent event brings 600 s of welcome credit, and the pending payment a Hobby plan.
    await reaches(deployment, "latecomer", 600)
    await reaches(deployment, "late_payer", 600 + 1800)

    available, held = await balance(deployment, "player", "pages")
    capture = facts["open_hold"] | {"amount_milli": 15_000}
    await deployment.call(None, "RPC ledger.v1.LedgerService.CaptureHold", capture)
    assert held == 20
    assert await balance(deployment, "player", "pages") == (available + 5, 0)

    async def ended():
        jobs = [await deployment.call("editor", f"GET {job}") for job in facts["queued_jobs"]]
        return all(job["status"] not in ("queued", "running") for job in jobs) and jobs

    await deployment.start(snapshot.WORKER)
    export, analysis = await eventually(ended, timeout=90)
    assert (export["status"], analysis["status"]) == ("completed", "completed")
    link = export["export"]["url"].removeprefix(snapshot.PUBLIC_URL)
    assert (await deployment.request(None, f"GET {link}")).content[4:8] == b"ftyp"
    await deployment.replica.stop(snapshot.WORKER)


async def check_credentials(deployment, facts):
    async def signs_in(user_id, route, body):
        login = await deployment.call(None, f"POST {route}", body)
        headers = {"authorization": f"Bearer {login['token']}"}
        ok(await deployment.replica.http.get("/api/v1/credits", headers=headers))
        assert login["user_id"] == user_id

    for user in facts["users"].values():
        if token := user.get("refresh_token"):
            await signs_in(user["user_id"], "/auth/refresh", {"refresh_token": token})
    await signs_in(facts["api_key"]["user_id"], "/auth/token", {"api_key": facts["api_key"]["key"]})
    await signs_in(facts["users"]["editor"]["user_id"], "/auth/login", facts["password"])


async def check_renewals(deployment, facts):
    """Each subscriber has used 500 s of their allowance, and only a paid renewal refills it."""
    stripe, apple = deployment.stripe, deployment.apple
    unsynced = "SELECT FROM members WHERE due_at <= $1"

    async def synced():
        async with Database(deployment.replica.settings["database_url"], "entitlement") as database:
            return not await database.fetch(unsynced, deployment.clock.now())

    await eventually(synced)
    invoice = stripe.renew(stripe.get(facts["stripe_subscription"]), draft=True)
    await reaches(deployment, "stripe_subscriber", 600 + 7200 - 500)
    stripe.collect(invoice)
    for event in stripe.take_events():
        ok(await post_event(deployment.replica.http, event))
    renewal = apple.follow(facts["apple_subscription"], transactionId="1", webOrderLineItemId="2")
    notification = apple.notification("DID_RENEW", renewal)
    await deployment.call(None, "POST /api/v1/apple/notifications", notification)
    await reaches(deployment, "stripe_subscriber", 600 + 7200)
    # They also bought a pack of 600 s.
    await reaches(deployment, "apple_subscriber", 600 + 600 + 1800)


@each_release
async def test_a_dump_gives_the_same_replies_and_its_open_work_is_finished(
    infrastructure, release, tmp_path
):
    async with snapshot.restored(infrastructure, release, tmp_path) as (deployment, facts):
        await check_replies(deployment, release)
        await check_open_work(deployment, facts)
        await check_credentials(deployment, facts)
        await check_report(deployment)
        await check_renewals(deployment, facts)
        await snapshot.run_on_database(deployment, "ledger", "verify")


@pytest.mark.long
@each_release
async def test_coinslot_up_opens_a_released_data_folder(release, tmp_path):
    data, facts = tmp_path / "data", snapshot.read(release / "up" / "facts.json")
    shutil.copytree(release / "up" / "data", data)
    secrets = snapshot.read(data / "secrets.json")
    with ExitStack() as cleanup:
        async with Supervisor(tmp_path / "logs") as supervisor:
            url = await postgres.start(supervisor, cleanup, data / "postgres", secrets["postgres"])
            await snapshot.restore_database(url, release / "up")
    # PostgreSQL's folder is too large to keep. This one must be of the kind that the release made.
    assert snapshot.postgres_layout(data, url) == facts["postgres"]

    async with Up(data) as up:
        login = ok(await up.http.post("/auth/login", json=facts["password"]))
        assert login["user_id"] == facts["user_id"]
        up.http.headers["authorization"] = f"Bearer {login['token']}"
        assert ok(await up.http.get("/credits/balance"))["balance_seconds"] == facts["seconds"]
        download = await up.http.get(ok(await up.http.get(facts["asset"]))["url"])
    kept = [file for file in (release / "up" / "data" / "media").rglob("*") if file.is_file()]
    assert download.content in [file.read_bytes() for file in kept]
    assert secrets.items() <= snapshot.read(data / "secrets.json").items()
