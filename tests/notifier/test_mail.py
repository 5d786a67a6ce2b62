import logging

import pytest

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.chassis.rpc.wire import timestamp
from coinslot.notifier.mail import queue
from tests.clock import eventually
from tests.fakes import smtp
from tests.notifier.client import issue, known_user, mail, publish

LINK = "https://app.example.com/verify?token=" + "t0ken" * 30 + "&next=1"
SEALED = {"link": LINK, "token": "t0ken"}


async def queued(stack):
    return await stack.sql("notifier", "SELECT * FROM mail")


async def emptied(stack):
    await eventually(lambda: stack.sql("notifier", "SELECT WHERE NOT EXISTS (SELECT FROM mail)"))


async def waiting(stack, attempts, seconds):
    """Wait until the one mail has failed so often, and is due in so many seconds."""
    found = "SELECT FROM mail WHERE attempts = $1 AND due_at = $2::timestamptz + $3 * interval '1s'"
    await eventually(lambda: stack.sql("notifier", found, attempts, stack.clock.now(), seconds))


async def test_in_development_mail_is_a_file_whose_name_is_logged(stack, caplog):
    caplog.set_level(logging.INFO, "coinslot")
    await publish(stack, mail(stack, "verify_email", sealed=SEALED))
    await emptied(stack)
    [file] = stack.settings["mail_dir"].iterdir()
    assert [r.file for r in caplog.records if r.message == "mail written"] == [str(file)]
    assert file.stat().st_mode & 0o777 == 0o600
    assert LINK in file.read_text()
    [message] = stack.mail("ada@example.com")
    assert message["subject"] == "Confirm your email address for Coinslot"


async def test_every_template_has_its_values_in_both_parts(stack):
    await publish(
        stack,
        mail(stack, "verify_email", sealed=SEALED),
        mail(stack, "reset_password", sealed=SEALED),
        mail(stack, "account_exists"),
        mail(stack, "beta_invite", sealed={"invite": "inv1te"}, values={"hours": 24}),
    )
    await emptied(stack)
    expected = [["t0ken"], ["t0ken"], ["already has an account"], ["inv1te", "24 hours"]]
    for message, texts in zip(stack.mail(), expected, strict=True):
        for part in ("plain", "html"):
            assert all(text in message.get_body(part).get_content() for text in texts)


async def test_mail_for_a_user_goes_to_their_latest_proved_address_even_if_it_comes_late(stack):
    user = await known_user(stack)
    await publish(stack, mail(stack, to="", user_id=user.id))
    await waiting(stack, 1, 5)
    for address, age in (("new@example.com", 0), ("old@example.com", 60), ("", -60)):
        when = timestamp(stack.clock.now())
        when.seconds -= age
        await publish(
            stack, UserIdentified(user_id=user.id, proved_email=address, occurred_at=when)
        )
    stack.clock.advance(5)
    await emptied(stack)
    assert [message["to"] for message in stack.mail()] == ["new@example.com"]


async def test_mail_without_a_usable_address_is_dropped(stack):
    user = await known_user(stack)
    bad = ["a@example.com\r\nBcc: b@example.com", "a@example.com, b@example.com", "<a>", "a"]
    await publish(stack, *(mail(stack, to=to) for to in bad), mail(stack, to="", user_id=user.id))
    await waiting(stack, 1, 5)
    stack.clock.advance(queue.WAIT_FOR_ADDRESS.total_seconds())
    await emptied(stack)
    assert stack.mail() == []


async def test_an_unknown_template_or_a_missing_value_is_a_dead_letter(stack):
    bad = [mail(stack, name) for name in ("nothing", "../templates/account_exists", "beta_invite")]
    await issue(stack, *bad)
    await eventually(lambda: stack.sql("notifier", "SELECT FROM dead_letters HAVING count(*) = 3"))
    assert await queued(stack) == []


@pytest.mark.settings(mode="production")
async def test_in_production_without_smtp_mail_waits_and_the_log_says_what_to_set(stack, caplog):
    await publish(stack, mail(stack))
    await waiting(stack, 1, 5)
    assert any("COINSLOT_SMTP_URL" in record.message for record in caplog.get_records("setup"))
    assert any("COINSLOT_SMTP_URL" in getattr(record, "cause", "") for record in caplog.records)
    assert stack.mail() == []


class TestOverSmtp:
    @pytest.fixture
    async def server(self):
        async with smtp.serving() as running:
            yield running

    @pytest.fixture
    def settings(self, server):
        return {"smtp_url": f"smtp://{server.address}", "mail_from": '"Jäm, Inc" <hi@example.com>'}

    async def test_a_passing_failure_is_retried_with_back_off_and_secrets_stay_sealed(
        self, stack, server
    ):
        server.refusals["RCPT"] = "451 Try later"
        await publish(stack, mail(stack, "reset_password", sealed=SEALED))
        for attempts, seconds in enumerate((5, 10, 20), 1):
            await waiting(stack, attempts, seconds)
            assert "t0ken" not in repr([tuple(row) for row in await queued(stack)])
            if seconds == 20:
                server.refusals.clear()
            stack.clock.advance(seconds)
        await emptied(stack)
        [message] = server.messages
        assert server.attempts == 4
        assert LINK in message.get_body("plain").get_content()
        assert message["from"].addresses[0].display_name == "Jäm, Inc"
        assert stack.mail() == []

    async def test_a_refusal_of_the_mail_is_final_and_its_address_is_not_logged(
        self, stack, server, caplog
    ):
        for attempts, command in enumerate(("RCPT", "DATA"), 1):
            server.refusals = {command: "550 No ada@example.com here"}
            await publish(stack, mail(stack))
            await emptied(stack)
            assert server.attempts == attempts
        ours = [vars(record) for record in caplog.records if record.name.startswith("coinslot")]
        assert repr(ours).count("'message': 'mail refused'") == 2
        assert "ada@" not in repr(ours)

    async def test_a_refusal_of_our_sender_is_retried_for_a_day(self, stack, server, metric):
        abandoned = metric("coinslot.mail.attempts", outcome="abandoned")
        server.refusals["MAIL"] = "550 Unverified sender"
        await publish(stack, mail(stack))
        await waiting(stack, 1, 5)
        stack.clock.advance(hours=24)
        await emptied(stack)
        assert server.attempts == 2
        assert metric("coinslot.mail.attempts", outcome="abandoned") == abandoned + 1

    async def test_mail_from_an_unverified_sender_is_sent_once_the_sender_is_verified(
        self, stack, server
    ):
        server.refusals["DATA"] = "554 Message rejected: Email address is not verified."
        await publish(stack, mail(stack))
        await waiting(stack, 1, 5)
        server.refusals.clear()
        stack.clock.advance(5)
        await emptied(stack)
        assert [message["to"] for message in server.messages] == ["ada@example.com"]

    async def test_two_replicas_send_each_mail_once(self, stack, server):
        await stack.twin()
        addresses = [f"user{n}@example.com" for n in range(20)] + ["zoë@example.com"]
        await publish(stack, *(mail(stack, to=to) for to in [*addresses, " A@Bücher.de "]))
        await emptied(stack)
        sent = [to for envelope in server.envelopes for to in envelope.rcpt_tos]
        assert sorted(sent) == sorted([*addresses, "A@xn--bcher-kva.de"])
