import asyncio
from datetime import timedelta
from uuid import uuid4

from coinslot.api.auth.v1.events_pb2 import AdminActed
from tests.clock import eventually
from tests.notifier.client import Event, known_user, listening, notice, publish
from tests.stack import refusal

OWN = "/api/v1/notifications"
ADMIN = "/api/v1/admin/notifications"


async def send(admin, title, **fields):
    response = await admin.post(ADMIN, json={"title": title, **fields})
    return response.raise_for_status().json()["notification"]


async def listed(user, path=OWN, **query):
    return (await user.get(path, params=query)).raise_for_status().json()


async def titles(user, path=OWN, **query):
    return [found["title"] for found in (await listed(user, path, **query))["notifications"]]


async def unread(user):
    return (await listed(user, f"{OWN}/unread-count"))["unread_count"]


async def test_a_notice_with_a_title_is_stored_and_streamed_in_the_same_shape(stack):
    ada, bob = await stack.sign_in(), await stack.sign_in()
    async with listening(stack, ada) as stream:
        await publish(stack, notice(ada), notice(ada, "export.ready", "Ready", "Come.", clips=3))
        created = (await stream.take(3))[-1]
    page = await listed(ada)
    assert (created.type, [created.data]) == ("notification.created", page["notifications"])
    expected = {"type": "export.ready", "title": "Ready", "body": "Come.", "data": {"clips": 3}}
    assert created.data.items() >= (expected | {"read": False, "system_wide": False}).items()
    assert page["unread_count"] == 1
    assert await listed(bob) == {"notifications": [], "next_cursor": "", "unread_count": 0}
    refusal(await bob.post(f"{OWN}/{created.data['id']}/read"), 404)


async def test_each_user_reads_a_system_wide_notification_for_themselves(stack):
    admin, ada = await stack.sign_in_admin(), await known_user(stack)
    news = await send(admin, " Big\r\nnews ", everyone=True)
    await send(admin, "Hello", user_id=ada.id.upper())
    bob = await stack.sign_in()
    assert (await titles(ada), await titles(bob)) == (["Hello", "Big news"], ["Big news"])
    async with listening(stack, ada) as stream:
        replies = await asyncio.gather(*(ada.post(f"{OWN}/{news['id']}/read") for _ in range(4)))
        assert [reply.json() for reply in replies] == [{"unread_count": 1}] * 4
        assert await titles(ada, unread_only=True) == ["Hello"]
        assert (await ada.post(f"{OWN}/read-all")).json() == {"unread_count": 0}
        assert await stream.take(2) == [
            Event(2, "notification.read", {"unread_count": 1}),
            Event(3, "notification.read", {"unread_count": 0}),
        ]
    assert [found["read"] for found in (await listed(ada))["notifications"]] == [True, True]
    assert (await unread(ada), await unread(bob)) == (0, 1)
    assert await titles(admin, ADMIN) == ["Big news"]
    assert await titles(admin, ADMIN, user_id=ada.id) == ["Hello", "Big news"]


async def test_a_system_wide_notification_reaches_open_and_resumed_streams_once(stack):
    twin, admin = await stack.twin(), await stack.sign_in_admin()
    ada, away = await stack.sign_in(), await stack.sign_in()
    await send(admin, "Before", everyone=True)
    async with listening(stack, away) as stream:
        last_id = stream.opened.id
    async with listening(stack, ada) as here, listening(twin, ada) as there:
        for title in "ABC":
            await send(admin, title, everyone=True)
        async with listening(twin, away, after=last_id) as resumed:
            for stream in (here, there, resumed):
                heard = [(event.id, event.data["title"]) for event in await stream.take(3)]
                assert heard == [(1, "A"), (2, "B"), (3, "C")]
        await publish(stack, notice(ada))
        assert (await here.next()) == Event(4, "job.updated", {})


async def test_notifications_page_expire_and_can_be_withdrawn(stack):
    admin, user = await stack.sign_in_admin(), await stack.sign_in()
    soon = (stack.clock.now() + timedelta(minutes=1)).isoformat()
    first = await send(admin, "A", everyone=True)
    await send(admin, "B", everyone=True, expires_at=soon)
    await send(admin, "C", everyone=True)
    page = await listed(user, limit=2)
    assert await titles(user, cursor=page["next_cursor"]) == ["A"]
    await user.post(f"{OWN}/{first['id']}/read")
    assert (await admin.delete(f"{ADMIN}/{first['id']}")).status_code == 200
    refusal(await admin.delete(f"{ADMIN}/{first['id']}"), 404)
    stack.clock.advance(60)
    assert (await titles(user), await unread(user)) == (["C"], 1)
    stack.clock.advance(hours=1)
    await eventually(lambda: stack.sql("notifier", "SELECT FROM notifications HAVING count(*) = 1"))


async def test_a_bad_notification_is_refused_by_its_field_and_reaches_nobody(stack):
    admin, user = await stack.sign_in_admin(), await known_user(stack)
    good = {"title": "Private words", "everyone": True}
    for change, field in [
        ({"everyone": False, "usr_id": user.id}, "user_id"),
        ({"user_id": user.id}, "user_id"),
        ({"user_id": "ada"}, "user_id"),
        ({"title": " \n"}, "title"),
        ({"title": "x" * 201}, "title"),
        ({"body": "x" * 10_001}, "body"),
        ({"body": "\0"}, "body"),
        ({"expires_at": "2001-01-01T00:00:00Z"}, "expires_at"),
    ]:
        assert field in refusal(await admin.post(ADMIN, json=good | change), 400)
    refusal(await admin.post(ADMIN, json={"title": "Hi", "user_id": str(uuid4())}), 404)
    refusal(await user.post(ADMIN, json=good), 403)
    assert "cursor" in refusal(await user.get(OWN, params={"cursor": "!"}), 400)
    assert await unread(user) == 0
    assert "Private words" not in str(await stack.events(AdminActed))
