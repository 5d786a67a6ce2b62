import asyncio
from uuid import uuid4

import pytest

from coinslot.api.auth.v1.events_pb2 import AdminActed
from coinslot.api.payments.v1.events_pb2 import STANDING_ENDED
from coinslot.notifier.support import conversations
from tests.clock import eventually
from tests.notifier.client import CONVERSATIONS, listening, open_conversation, subscribe, subscriber
from tests.stack import refusal

TICKETS = "/api/v1/admin/support/conversations"


async def post(user, path, **body):
    return (await user.post(path, json=body)).raise_for_status().json()["conversation"]


async def subjects(user, path, **query):
    page = (await user.get(path, params=query)).raise_for_status().json()
    return [found["subject"] for found in page["conversations"]]


@pytest.mark.settings(support_email="staff@example.com")
async def test_each_message_of_a_conversation_notifies_the_other_side(stack):
    admin, user = await stack.sign_in_admin(), await subscriber(stack, email="ada@example.com")
    opened = await open_conversation(user, " No\r\nsound ", "One\r\nTwo\n")
    assert (opened["subject"], opened["status"], opened["priority"]) == ("No sound", "open", 2)
    async with listening(stack, user) as stream:
        await post(admin, f"{TICKETS}/{opened['id']}/messages", body="Try <this>.")
        replied, created = await stream.take(2)
    assert (replied.type, replied.data["conversation_id"]) == ("support.replied", opened["id"])
    assert (created.data["title"], created.data["body"]) == ("Re: No sound", "Try <this>.")
    await post(user, f"{CONVERSATIONS}/{opened['id']}/messages", body="Thanks")

    whole = (await user.get(f"{CONVERSATIONS}/{opened['id']}")).json()
    assert whole == (await admin.get(f"{TICKETS}/{opened['id']}")).json()
    turns = [(turn["author"], turn["body"]) for turn in whole["conversation"]["messages"]]
    assert turns == [("user", "One\nTwo"), ("admin", "Try <this>."), ("user", "Thanks")]
    await eventually(lambda: len(stack.mail()) == 3)
    [answer] = stack.mail("ada@example.com")
    assert "Try &lt;this&gt;." in answer.get_body("html").get_content()
    to_staff = [message["subject"] for message in stack.mail("staff@example.com")]
    assert to_staff == ["[Support, priority 2] No sound"] * 2

    records = await stack.events(AdminActed)
    actions = [record.action.partition("/")[2] for record in records]
    assert actions == ["AnswerTicket", "GetTicket"]
    assert {record.user_id for record in records} == {user.id}
    assert not any(words in str(records) for words in ("sound", "Two", "this>"))


async def test_only_a_tier_with_support_starts_one_but_a_downgrade_locks_nothing(stack):
    request = {"subject": "Help", "body": "Please"}
    for user in (await stack.sign_in(), await subscriber(stack, "hobby")):
        refusal(await user.post(CONVERSATIONS, json=request), 403, "SUPPORT_NOT_INCLUDED")
    user = await subscriber(stack)
    opened = await open_conversation(user)
    await subscribe(stack, user, "creator", STANDING_ENDED)
    refusal(await user.post(CONVERSATIONS, json=request), 403, "SUPPORT_NOT_INCLUDED")
    continued = await post(user, f"{CONVERSATIONS}/{opened['id']}/messages", body="Still")
    assert len(continued["messages"]) == 2


async def test_the_staff_see_the_highest_priority_first_and_then_the_oldest(stack):
    admin = await stack.sign_in_admin()
    creator, viral = await subscriber(stack), await subscriber(stack, "viral")
    turns = zip([creator, viral] * 2, "ABCD", strict=True)
    a, b, *_ = [await open_conversation(user, subject) for user, subject in turns]
    assert await subjects(admin, TICKETS) == ["B", "D", "A", "C"]
    cursor = (await admin.get(TICKETS, params={"limit": 1})).json()["next_cursor"]
    assert await subjects(admin, TICKETS, cursor=cursor) == ["D", "A", "C"]
    await post(admin, f"{TICKETS}/{a['id']}/messages", body="Done")
    await post(admin, f"{TICKETS}/{b['id']}/close")
    assert await subjects(admin, TICKETS, status=" Open ", unanswered=True) == ["D", "C"]
    assert await subjects(admin, TICKETS, user_id=creator.id) == ["A", "C"]
    assert await subjects(viral, CONVERSATIONS) == ["D", "B"]
    assert await subjects(viral, CONVERSATIONS, status="closed") == ["B"]


async def test_a_closed_conversation_takes_no_message_until_it_is_reopened(stack):
    admin, user = await stack.sign_in_admin(), await subscriber(stack)
    conversation_id = (await open_conversation(user))["id"]
    own, ticket = f"{CONVERSATIONS}/{conversation_id}", f"{TICKETS}/{conversation_id}"
    async with listening(stack, user) as stream:
        for _ in range(2):
            assert (await post(user, f"{own}/close"))["status"] == "closed"
        for who, path in ((user, own), (admin, ticket)):
            response = await who.post(f"{path}/messages", json={"body": "Wait"})
            refusal(response, 409, "CONVERSATION_CLOSED")
        await post(admin, f"{ticket}/reopen")
        heard = [event.type for event in await stream.take(2)]
    assert heard == ["support.closed", "support.reopened"]
    assert len((await post(user, f"{own}/messages", body="Wait"))["messages"]) == 2
    record = (await stack.events(AdminActed))[-1]
    assert (record.before["status"], record.after["status"]) == ("closed", "open")


async def test_retries_add_nothing_and_the_limits_hold_in_a_race(stack, monkeypatch):
    monkeypatch.setattr(conversations, "MAX_MESSAGES", 3)
    user = await subscriber(stack)
    first, *repeats = await asyncio.gather(*(open_conversation(user) for _ in range(3)))
    assert repeats == [first, first]
    path = f"{CONVERSATIONS}/{first['id']}/messages"
    for count in (2, 3):
        replies = await asyncio.gather(*(post(user, path, body="Hello?") for _ in range(3)))
        assert [len(reply["messages"]) for reply in replies] == [count] * 3
        stack.clock.advance(60)
    refusal(await user.post(path, json={"body": "More"}), 409, "CONVERSATION_FULL")
    requests = [{"subject": str(n), "body": "Hi"} for n in range(conversations.MAX_OPEN + 2)]
    replies = await asyncio.gather(*(user.post(CONVERSATIONS, json=body) for body in requests))
    assert (
        sorted(r.status_code for r in replies) == [200] * (conversations.MAX_OPEN - 1) + [409] * 3
    )


async def test_bad_input_names_its_field_and_another_users_conversation_is_not_found(stack):
    ada, bob = await subscriber(stack), await stack.sign_in()
    for field, limit in (("subject", 200), ("body", 10_000)):
        for bad in ("", " \r\n", "\0", "x" * (limit + 1)):
            request = {"subject": "A", "body": "B", field: bad}
            assert field in refusal(await ada.post(CONVERSATIONS, json=request), 400)
    assert "status" in refusal(await ada.get(CONVERSATIONS, params={"status": "new"}), 400)
    hers = (await open_conversation(ada, "🎸" * 200, "🎸" * 10_000))["id"]
    for path in (f"{CONVERSATIONS}/{hers}", f"{CONVERSATIONS}/{uuid4()}"):
        refusal(await bob.get(path), 404)
        refusal(await bob.post(f"{path}/messages", json={"body": "Hi"}), 404)
        refusal(await bob.post(f"{path}/close"), 404)
    refusal(await ada.get(TICKETS), 403)
    assert await subjects(bob, CONVERSATIONS) == []
