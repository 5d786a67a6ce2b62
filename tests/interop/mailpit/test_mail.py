import pytest

from coinslot.chassis.security import credentials
from coinslot.notifier import checks
from coinslot.notifier.settings import Settings
from tests.clock import eventually
from tests.needs import SIGN_IN
from tests.notifier.client import mail, publish
from tests.notifier.test_mail import LINK, SEALED, emptied, waiting
from tests.stack import ok

pytestmark = pytest.mark.services(*SIGN_IN, "notifier", "session-proxy")


async def received(mailpit):
    listed = ok(await mailpit.get("/messages"))["messages"]
    return [ok(await mailpit.get(f"/message/{one['ID']}")) for one in listed]


@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
async def test_a_mail_arrives_whole_over_tls_and_doctor_logs_in(stack, mailpit):
    await publish(stack, mail(stack, "reset_password", sealed=SEALED))
    [message] = await eventually(lambda: received(mailpit))
    assert message["From"] == {"Name": "Jäm, Inc", "Address": "hi@example.com"}
    assert [to["Address"] for to in message["To"]] == ["ada@example.com"]
    assert LINK in message["Text"]
    assert LINK.replace("&", "&amp;") in message["HTML"]
    await emptied(stack)

    settings = Settings(**stack.settings, service_key=credentials.generate())
    [check] = [check for check in checks.checks(settings) if check.subject == "mail"]
    assert await check.run() == "the server lets us in"


@pytest.mark.parametrize(
    ("step", "code"),
    [("Authentication", 535), ("Sender", 550), ("Recipient", 451), ("Recipient", 554)],
)
async def test_mail_waits_out_a_refusal_that_is_not_about_its_recipient(stack, mailpit, step, code):
    ok(await mailpit.put("/chaos", json={step: {"ErrorCode": code, "Probability": 100}}))
    await publish(stack, mail(stack))
    await waiting(stack, 1, 5)
    ok(await mailpit.put("/chaos", json={}))
    stack.clock.advance(5)
    await emptied(stack)
    assert len(await received(mailpit)) == 1


async def test_mail_for_a_refused_recipient_is_dropped_and_holds_up_no_other(stack, mailpit):
    await publish(stack, mail(stack, to="ada@example.org"), mail(stack))
    await emptied(stack)
    assert [m["To"][0]["Address"] for m in await received(mailpit)] == ["ada@example.com"]
