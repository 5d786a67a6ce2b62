import asyncio
import threading
import unicodedata

import argon2
import pytest

from coinslot.auth.passwords import hashing
from coinslot.chassis.errors import Unavailable
from tests.auth.people import ME, PASSWORD, seconds_of, shut_out
from tests.stack import refusal

ADA = "ada@example.com"
WRONG = "WRONG_PASSWORD"


@pytest.fixture
def hashes(monkeypatch):
    """The name of the thread of each hash that is computed."""
    threads, real = [], argon2.PasswordHasher.hash

    def counted(*arguments, **options):
        threads.append(threading.current_thread().name)
        return real(*arguments, **options)

    monkeypatch.setattr(argon2.PasswordHasher, "hash", counted)
    return threads


async def test_signing_up_verifying_and_logging_in(stack, people):
    password = unicodedata.normalize("NFC", " crème '; --🎸 ")
    ada = await people.sign_up(" Ada+jam@Example.com\n", password)
    [mail] = await people.mail("verify_email")
    assert mail["to"] == "Ada+jam@example.com"
    for _ in range(2):
        verified = await people.post("verify-email", token=mail["token"], password=password)
        assert verified.status_code == 200
    assert await seconds_of(ada) == 600
    assert (await ada.get(ME)).json()["email_verified"] is True
    assert (await people.log_in(ADA, unicodedata.normalize("NFD", password))).id == ada.id
    refusal(await people.post("login", email=ADA, password=password.strip()), 401, WRONG)
    [(stored,)] = await stack.sql("auth", "SELECT password_hash FROM users")
    assert stored.startswith("$argon2id$")


async def test_a_repeated_sign_up_is_one_account(people):
    tries = await asyncio.gather(*(people.sign_up(ADA) for _ in range(4)))
    assert len({user.id for user in tries}) == 1


async def test_bad_input_names_its_field_and_makes_nothing(stack, people):
    for email in (
        "",
        " ",
        "ada",
        "a@b",
        "a@@example.com",
        f"{ADA}\r\nBcc: b@example.com",
        "a" * 400,
    ):
        for route in ("signup", "login", "forgot-password"):
            assert "email" in refusal(await people.post(route, email=email, password=PASSWORD), 400)
    for password in ("", "seven77", "p" * 257, "with a \0"):
        assert "password" in refusal(await people.post("signup", email=ADA, password=password), 400)
    assert await stack.sql("auth", "SELECT FROM users") == []


async def test_nothing_that_a_stranger_sees_or_costs_depends_on_an_account(people, hashes):
    await people.verified("proved@example.com")
    await people.sign_up("claimed@example.com")
    await people.come_from("apple", "1", email="apple@example.com")

    async def probe(email):
        hashes.clear()
        failed = await people.post("login", email=email, password="a stranger's")
        forgot = await people.post("forgot-password", email=email)
        made = await people.sign_up(email, "a stranger's")
        me = (await made.get(ME)).json()
        return (
            refusal(failed, 401, WRONG),
            (forgot.status_code, forgot.text),
            (me["email_verified"], me["providers"], me["state"], await seconds_of(made)),
            (await made.post("/auth/resend-verification")).text,
            (await people.log_in(email, "a stranger's")).id == made.id,
            [name.partition("_")[0] for name in hashes],
        )

    unknown = await probe("unknown@example.com")
    assert unknown[-2:] == (True, ["argon2"] * 3)
    for name in ("proved", "claimed", "apple"):
        assert await probe(f"{name}@example.com") == unknown
    warned = {mail["to"] for mail in await people.mail("account_exists")}
    assert warned == {"proved@example.com", "apple@example.com"}


async def test_the_owner_can_not_verify_a_strangers_account_by_following_its_link(people):
    squatter = await people.sign_up(ADA, "the squatter's")
    ada = await people.sign_up(ADA)
    planted, own = [mail["token"] for mail in await people.mail("verify_email")]
    refusal(await people.post("verify-email", token=planted), 401, WRONG)
    refusal(await people.post("verify-email", token=planted, password=PASSWORD), 401, WRONG)
    refusal(await ada.post("/auth/verify-email", json={"token": planted}), 401, WRONG)
    assert (await ada.post("/auth/verify-email", json={"token": own})).status_code == 200
    late = await squatter.post("/auth/verify-email", json={"token": planted})
    refusal(late, 409, "EMAIL_TAKEN")


async def test_a_reset_works_once_and_leaves_the_old_holder_nothing(stack, people):
    old = await people.sign_up("ada+old@example.com")
    key = (await old.post("/api/v1/api-keys", json={"name": "left behind"})).json()["api_key"]
    token = await people.reset_token("ADA+typed@example.com")
    assert (await people.mail("reset_password"))[0]["to"] == "ada+old@example.com"
    resets = [people.post("reset-password", token=token, password="a new one") for _ in range(3)]
    assert sorted(reply.status_code for reply in await asyncio.gather(*resets)) == [200, 400, 400]
    await shut_out(stack, old)
    refusal(await people.post("refresh", refresh_token=old.refresh_token), 401)
    refusal(await people.post("token", api_key=key), 401)
    refusal(await people.post("login", email=ADA, password=PASSWORD), 401, WRONG)
    ada = await people.log_in(ADA, "a new one")
    assert (ada.id, await seconds_of(ada)) == (old.id, 600)


async def test_a_link_expires_and_does_only_its_own_job(stack, people):
    async def refused(route, token):
        refusal(await people.post(route, token=token, password=PASSWORD), 400, "LINK_INVALID")

    ada = await people.sign_up(ADA)
    reset, verify = await people.reset_token(ADA), (await people.mail("verify_email"))[0]["token"]
    for token in (verify, ada.refresh_token, reset[:-1], reset[::-1], "é", "a"):
        await refused("reset-password", token)
    await refused("verify-email", reset)
    stack.clock.advance(hours=1)
    await refused("reset-password", reset)
    stack.clock.advance(hours=23)
    await refused("verify-email", verify)


async def test_a_mailbox_gets_five_mails_an_hour_of_a_kind(stack, people):
    ada = await people.sign_up(ADA)
    asked = [people.post("forgot-password", email=f"ada+{n}@example.com") for n in range(7)]
    asked += [ada.post("/auth/resend-verification") for _ in range(7)]
    assert {reply.status_code for reply in await asyncio.gather(*asked)} == {200}
    assert [len(await people.mail(kind)) for kind in ("reset_password", "verify_email")] == [5, 5]
    stack.clock.advance(hours=1)
    await people.post("forgot-password", email=ADA)
    assert len(await people.mail("reset_password")) == 6


@pytest.mark.settings(trusted_proxy_hops=1)
@pytest.mark.long
async def test_guesses_are_limited_by_network_and_in_all_with_or_without_an_account(stack, people):
    async def guess(email, network, password="a wrong guess", route="login"):
        headers = {"x-forwarded-for": f"192.0.2.{network}"}
        return await people.post(route, headers, email=email, password=password)

    async def statuses(email, network, count):
        replies = await asyncio.gather(*(guess(email, network) for _ in range(count)))
        return sorted(reply.status_code for reply in replies)

    await people.verified(ADA)
    stack.clock.advance(minutes=15)
    for email in (ADA, "nobody@example.com"):
        assert await statuses(email, 1, 12) == [401] * 10 + [429] * 2
    for route in ("login", "signup"):
        right = await guess(ADA, 1, PASSWORD, route)
        refusal(right, 429, "TOO_MANY_ATTEMPTS")
        assert right.headers["retry-after"] == "900"
    assert (await guess(ADA, 2, PASSWORD)).status_code == 200

    for network in range(2, 6):
        assert await statuses(ADA, network, 10) == [401] * 10
    refusal(await guess(ADA, 9, PASSWORD), 429)
    await people.post("reset-password", token=await people.reset_token(ADA), password=PASSWORD)
    assert (await guess(ADA, 9, PASSWORD)).status_code == 200
    stack.clock.advance(minutes=15)
    assert await statuses("nobody@example.com", 1, 1) == [401]


async def test_a_flood_of_hashes_is_turned_away_and_not_queued(monkeypatch, hashes):
    monkeypatch.setattr(hashing, "MAX_WAITING", 6)
    with hashing.Hasher() as hasher:
        flood = [hasher.hash(PASSWORD) for _ in range(20)]
        results = await asyncio.gather(*flood, return_exceptions=True)
        assert sum(isinstance(result, Unavailable) for result in results) == 14
        assert await hasher.matches(results[0], PASSWORD)
    assert len(set(hashes)) <= hashing.THREADS
    assert threading.current_thread().name not in hashes
