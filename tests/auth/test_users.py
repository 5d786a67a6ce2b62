import asyncio
from uuid import uuid4

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.auth.tables import metadata
from tests.auth.people import ME, PASSWORD, seconds_of, shut_out
from tests.stack import refusal

USERS = "/api/v1/admin/users"
ADA = "ada.lovelace@gmail.com"


async def test_a_deletion_ends_every_way_in_and_leaves_auth_nothing_personal(stack, people):
    admin, ada = await stack.sign_in_admin(), await people.verified(ADA)
    by_google = await people.come_from("google", "subject-of-ada", email=ADA)
    key = (await ada.post("/api/v1/api-keys", json={"name": "lovelace's"})).json()["api_key"]
    await admin.get(USERS, params={"query": ADA})
    await admin.get(f"{USERS}/{ada.id}")
    await admin.post(f"{USERS}/{ada.id}/reinstate")

    replies = await asyncio.gather(ada.delete(ME), by_google.delete(ME))
    assert sorted(reply.status_code for reply in replies) == [200, 401]
    await shut_out(stack, by_google)
    refusal(await people.post("login", email=ADA, password=PASSWORD), 401)
    refusal(await people.post("refresh", refresh_token=ada.refresh_token), 401)
    refusal(await people.post("token", api_key=key), 401)
    assert [event.user_id for event in await stack.events(UserDeleted)] == [ada.id]
    for table in metadata.tables:
        rows = await stack.sql("auth", f"SELECT t::text FROM {table} AS t")
        assert not [row for (row,) in rows if "lovelace" in row or "subject-of" in row], table
    assert (await people.come_from("google", "subject-of-ada", email=ADA)).id != ada.id


async def test_a_suspension_closes_every_way_in_until_it_is_lifted(stack, people, provider):
    admin, ada = await stack.sign_in_admin(), await people.verified(ADA)
    key = (await ada.post("/api/v1/api-keys", json={"name": "script"})).json()["api_key"]
    script = await stack.sign_in_at("/auth/token", api_key=key)
    path = f"{USERS}/{ada.id}"
    assert "reason" in refusal(await admin.post(f"{path}/suspend", json={"reason": " "}), 400)
    for _ in range(2):
        reply = await admin.post(f"{path}/suspend", json={"reason": "chargebacks"})
        assert reply.json()["state"] == "suspended"
    assert [event.user_id for event in await stack.events(UserSuspended)] == [ada.id]
    await shut_out(stack, ada)
    await shut_out(stack, script)
    for route, fields in [
        ("login", {"email": ADA, "password": PASSWORD}),
        ("signup", {"email": ADA, "password": PASSWORD}),
        ("google", {"identity_token": provider.token("google", "1", email=ADA)}),
        ("token", {"api_key": key}),
    ]:
        refusal(await people.post(route, **fields), 403, "ACCOUNT_SUSPENDED")
    refusal(await people.post("login", email=ADA, password="a wrong guess"), 401)
    seen = (await admin.get(path)).json()
    assert (seen["suspension_reason"], seen["sign_ins"], seen["api_keys"]) == ("chargebacks", 0, 1)

    await admin.post(f"{path}/reinstate")
    assert await seconds_of(await people.log_in(ADA)) == 600
    assert await seconds_of(await stack.sign_in_at("/auth/token", api_key=key)) == 600


async def test_no_sign_in_slips_past_a_suspension(stack, people):
    admin, ada = await stack.sign_in_admin(), await stack.sign_in("ada")
    race = [people.post("mock-login", test_user_id="ada") for _ in range(10)]
    race.insert(5, admin.post(f"{USERS}/{ada.id}/suspend", json={"reason": "abuse"}))
    race.insert(5, people.post("refresh", refresh_token=ada.refresh_token))
    assert {reply.status_code for reply in await asyncio.gather(*race)} <= {200, 401, 403}
    assert (await admin.get(f"{USERS}/{ada.id}")).json()["sign_ins"] == 0


async def test_an_administrator_finds_pages_and_deletes_users(stack, people):
    async def found(**query):
        reply = (await admin.get(USERS, params=query)).json()
        return [user["user_id"] for user in reply["users"]], reply["next_cursor"]

    admin = await stack.sign_in_admin()
    ada, bo = await people.sign_up(ADA), await people.sign_up("bo_1@example.com")
    cy = await people.come_from("apple", "001.cy")
    await admin.post(f"{USERS}/{bo.id}/suspend", json={"reason": "spam"})
    for query, expected in [
        ("LOVELACE", [ada.id]),
        (" AdaLovelace+x@googlemail.com", [ada.id]),
        (bo.id.upper(), [bo.id]),
        ("_", [bo.id]),
        ("001.cy", [cy.id]),
        ("%", []),
        ("'; --", []),
    ]:
        assert await found(query=query) == (expected, "")
    assert await found(suspended=True) == ([bo.id], "")
    first, cursor = await found(limit=2)
    assert (first, await found(cursor=cursor)) == ([cy.id, bo.id], ([ada.id], ""))

    assert (await admin.delete(f"{USERS}/{cy.id}", params={"reason": "asked"})).status_code == 200
    await shut_out(stack, cy)
    for missing in (cy.id, uuid4()):
        refusal(await admin.get(f"{USERS}/{missing}"), 404, "USER_NOT_FOUND")
    assert "user_id" in refusal(await admin.get(f"{USERS}/ada"), 400)
