from coinslot.api.auth.v1.events_pb2 import UserCreated, UserDeleted, UserIdentified
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.chassis.events.bus import subject_of
from coinslot.notifier import tables
from tests.clock import eventually
from tests.notifier.client import known_user, mail, notice, open_conversation, publish, subscriber
from tests.stack import refusal


async def everything(stack):
    return {
        name: [dict(row) for row in await stack.sql("notifier", f"SELECT * FROM {name}")]
        for name in tables.metadata.tables
    }


async def test_deletion_erases_all_of_a_user_and_late_events_bring_nothing_back(stack):
    ada = await subscriber(stack, email="ada@example.com")
    bob = await known_user(stack, "bob@example.com")
    await stack.stop("notifier")
    # Mail has nowhere to go here, and so stays in the queue.
    await stack.start("notifier", mode="production")
    told = [notice(ada, title="Hello Ada"), mail(stack, to="", user_id=ada.id)]
    await publish(stack, *told, mail(stack, to="Ada@example.com"), notice(bob, title="Hello"))
    await open_conversation(ada, "Ada's matter", "Ada's words")
    await ada.post("/api/v1/notifications/read-all")
    assert all((await everything(stack)).values())

    await publish(stack, UserDeleted(user_id=ada.id))
    late = UserIdentified(user_id=ada.id, proved_email="ada@example.com")
    await publish(stack, *told, late, UserDeleted(user_id=ada.id))
    refusal(await ada.get("/api/v1/events"), 401)
    refusal(await ada.post("/api/v1/notifications/read-all"), 401)

    left = await everything(stack)
    [tombstone] = [row for row in left.pop("recipients") if str(row["user_id"]) == ada.id]
    assert {name for name, value in tombstone.items() if value} == {"user_id", "deleted"}
    owners = {name: {str(row["user_id"]) for row in rows} for name, rows in left.items() if rows}
    assert owners == {"events": {bob.id}, "notifications": {bob.id}}


async def test_deletion_erases_the_users_dead_letters_in_every_service_and_no_others(stack):
    ada = await known_user(stack, "ada@example.com")
    bob = await known_user(stack, "bob@example.com")
    letters = [
        UserIdentified(user_id=ada.id, proved_email="ada@example.com"),
        UserCreated(user_id=ada.id, email="ada@example.com"),
        MailRequested(to=" Ada@example.com", template="none"),
        notice(ada, title="Hello Ada"),
        kept := MailRequested(to="nevada@example.com", template="none"),
        kept_too := UserIdentified(user_id=bob.id, proved_email="bob@example.com"),
    ]
    insert = """
        INSERT INTO dead_letters (consumer, event_id, subject, payload, headers, error, failed_at)
        VALUES ('any', gen_random_uuid(), $1, $2, '{}', '', now())
    """
    for letter in letters:
        for service in ("notifier", "entitlement")[: 1 + isinstance(letter, UserIdentified)]:
            await stack.sql(service, insert, subject_of(letter), letter.SerializeToString())

    async def only_left(service, *wanted):
        rows = await stack.sql(service, "SELECT payload FROM dead_letters")
        return {payload for (payload,) in rows} == {one.SerializeToString() for one in wanted}

    assert (await ada.delete("/api/v1/users/me")).is_success
    await eventually(lambda: only_left("notifier", kept, kept_too))
    await eventually(lambda: only_left("entitlement", kept_too))
