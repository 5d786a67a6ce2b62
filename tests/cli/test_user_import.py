import asyncio

import pytest

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.errors import SetupError
from coinslot.cli.admin import user_import
from coinslot.cli.admin.client import IMPORTS, Client
from tests.auth.conftest import people, provider, settings  # noqa: F401
from tests.auth.people import ME, PASSWORD, seconds_of
from tests.clock import eventually
from tests.needs import SIGN_IN
from tests.stack import ok, refusal

# ruff: noqa: F811
pytestmark = pytest.mark.services(*SIGN_IN)

ADA = "ada@example.com"
HEADER = "email,provider,subject,gpu_seconds"
WELCOME = 600


async def has_seconds(user, seconds):
    async def there():
        return await seconds_of(user) == seconds

    await eventually(there)


async def test_the_owner_of_an_address_gets_its_balance_and_a_stranger_nothing(stack, cli, people):
    done = await cli.import_lines(
        HEADER, f"{ADA},,,120.5", "bo@example.com,,,30", "cy@gmail.com,,,7"
    )
    assert (done["added"], done["credits"]) == (3, {"gpu_seconds": 157.5})
    assert await stack.events(MailRequested) == []

    stranger = await people.sign_up(ADA, "a stranger's password")
    # Google passes this address on, but does not host it, and so does not vouch for it.
    unvouched = await people.come_from("google", "g1", email=ADA, email_verified=True)
    stack.clock.advance(minutes=2)
    assert await seconds_of(await people.verified(ADA)) == 120.5
    assert await seconds_of(stranger) == 0
    assert await seconds_of(unvouched) == WELCOME

    refusal(await people.post("login", email="bo@example.com", password="none of them"), 401)
    token = await people.reset_token("Bo@example.com")
    ok(await people.post("reset-password", token=token, password=PASSWORD))
    assert await seconds_of(await people.log_in("bo@example.com")) == 30

    cy = await people.come_from("google", "g2", email="C.y@gmail.com", email_verified=True)
    assert await seconds_of(cy) == 7
    assert (await cli.json("users", "waiting"))["imports"] == []


async def test_a_row_is_given_once_whatever_is_repeated(stack, cli, people):
    lines = (f"{HEADER},tier,tier_ends", f"{ADA},Mock,ada,100,Creator,2999-01-31")
    assert (await cli.import_lines(lines[0], f"{ADA},mock,ada,90,,"))["added"] == 1
    assert (await cli.import_lines(*lines))["updated"] == 1
    assert (await cli.import_lines(*lines))["unchanged"] == 1

    ada, _ = await asyncio.gather(stack.sign_in("ada"), stack.sign_in("ada"))
    billing = ok(await ada.get("/api/v1/users/me/billing"))
    [grant] = billing["grants"]
    assert (billing["tier"], grant["expires_at"]) == ("creator", "2999-01-31T23:59:59Z")
    await cli.text("tiers", "revoke", ada.id, grant["id"])
    assert (await cli.import_lines(*lines))["unchanged"] == 1
    assert (await cli.import_lines(lines[0], f"{ADA},mock,ada,999,,"))["too_late"] == 1
    assert await seconds_of(await stack.sign_in("ada")) == 100

    ok(await ada.delete(ME))
    assert (await cli.import_lines(*lines))["unchanged"] == 1
    assert await seconds_of(await stack.sign_in("ada")) == 0
    [kept] = await stack.sql("auth", "SELECT email, subject FROM imported_users")
    assert tuple(kept) == (None, None)


async def test_people_who_already_have_an_account_get_their_rows_at_once(stack, cli, people):
    ada, bo = await people.verified(ADA), await stack.sign_in("bo")
    unproved = await people.sign_up("cy@example.com")
    await cli.import_lines(HEADER, f"{ADA},,,10", ",mock,bo,20", "cy@example.com,,,30")
    await has_seconds(ada, WELCOME + 10)
    await has_seconds(bo, WELCOME + 20)
    assert await seconds_of(await people.log_in(ADA)) == WELCOME + 10
    assert await seconds_of(unproved) == 0

    [waiting] = (await cli.json("users", "waiting", "CY@example.com"))["imports"]
    assert "cy@example.com" in await cli.text("users", "waiting")
    await cli.text("users", "delete-waiting", waiting["id"])
    assert await stack.sql("auth", "SELECT FROM imported_users WHERE user_id IS NULL") == []


async def test_every_bad_row_is_named_by_line_and_nothing_is_imported(stack, cli):
    header = f"{HEADER},tier,tier_ends,stripe_customer"
    await cli.import_lines(header, "old@example.com,,,1,,,cus_old", ",mock,old,1,,,")
    causes = {
        "not an address,,,1,,,": "email must be",
        ",,,1,,,": "needs an email",
        ",myspace,7,1,,,": "provider must be one of",
        ",apple,,1,,,": "subject must be",
        "b@example.com,,,-1,,,": "gpu_seconds must be from 0",
        'c@example.com,,,"1,234",,,': "ambiguous",
        "d@example.com,,,1,gold,,": "tier must be one of",
        "e@example.com,,,1,creator,01/02/2999,": "ambiguous",
        "f@example.com,,,1,,,sub_1": "starts with cus_",
        "g@example.com,,,1,,,cus_old": "another person",
        "ADA@example.com,,,2,,,": "Line 2 has the same email",
    }
    file = cli.file(header, f"{ADA},,,1,,,", *causes)
    for options in (["--dry-run"], []):
        result = await cli.run("users", "import", file, *options)
        assert "11 bad rows. Nothing was imported" in result.refusal
        named = result.stderr.splitlines()
        for line, (said, cause) in enumerate(zip(named, causes.values(), strict=True), 3):
            assert f"line {line}: " in said
            assert cause in said
    assert (await cli.json("users", "import", cli.file("email", ADA), "--dry-run"))["added"] == 1

    both = {"email": "old@example.com", "provider": "mock", "subject": "old"}
    reply = ok(await cli.admin.post(IMPORTS, json={"rows": [{"email": ADA}, {"email": ADA}, both]}))
    assert [fault["index"] for fault in reply["faults"]] == [1, 2]
    assert len((await cli.json("users", "waiting"))["imports"]) == 2


async def test_a_run_after_a_crash_finishes_the_job_and_no_address_is_audited(
    stack, cli, monkeypatch
):
    lines = [HEADER, *(f"u{n}@example.com,mock,subject{n},10" for n in range(5))]
    send, writes = Client._send, []

    def lose_the_second_reply(client, method, path, fields, *rest):
        reply = send(client, method, path, fields, *rest)
        writes.extend([] if fields["dry_run"] else [reply])
        if len(writes) == 2:
            raise SetupError("No answer")
        return reply

    monkeypatch.setattr(user_import, "BATCH_ROWS", 2)
    with monkeypatch.context() as crashing:
        crashing.setattr(Client, "_send", lose_the_second_reply)
        assert (await cli.run("users", "import", cli.file(*lines))).refusal == "No answer"
    early = await stack.sign_in("subject0")
    done = await cli.import_lines(*lines)
    assert (done["added"], done["unchanged"]) == (1, 4)
    for user in (early, await stack.sign_in("subject3"), await stack.sign_in("subject4")):
        assert await seconds_of(user) == 10

    audited = [e for e in await stack.events(AdminActed) if e.action.endswith("/ImportUsers")]
    assert sum(e.after["added"] for e in audited if not e.request["dry_run"]) == 5
    assert "example.com" not in str(audited)
    assert "subject" not in str(audited)
