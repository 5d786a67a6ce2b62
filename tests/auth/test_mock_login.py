import asyncio

import jwt
import pytest

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from coinslot.chassis.errors import SetupError


async def test_a_token_verifies_against_the_published_keys(stack):
    user = await stack.sign_in()
    keys = jwt.PyJWKSet.from_dict((await stack.http.get("/.well-known/jwks.json")).json())
    key = keys[jwt.get_unverified_header(user.token)["kid"]]
    claims = jwt.decode(user.token, key, audience="coinslot", issuer="coinslot")
    assert claims["sub"] == user.id


async def test_the_same_name_is_the_same_user_however_many_ask_at_once(stack):
    users = await asyncio.gather(*(stack.sign_in(name) for name in ["ada", " ada\n"] * 5))
    assert {user.id for user in users} == {users[0].id}
    assert (await stack.sign_in("bo'; --🎸")).id != users[0].id
    assert [event.user_id for event in await stack.events(UserIdentified)].count(users[0].id) == 1
    assert (await users[0].get("/credits/balance")).json()["balance_seconds"] == 600


async def test_the_wrong_secret_key_is_named_and_an_old_one_can_be_kept(stack, infrastructure):
    await stack.stop("auth")
    with pytest.raises(SetupError, match="COINSLOT_SECRET_KEY"):
        await stack.start("auth", secret_key="n" * 32)
    await stack.start("auth", secret_key=f"{'n' * 32}, {infrastructure.secret_key}")
    assert (await (await stack.sign_in()).get("/credits/balance")).status_code == 200


async def test_each_mock_user_is_a_person_of_their_own(stack):
    await stack.sign_in("ada")
    await stack.sign_in("bo")
    [ada], [bo] = (event.person_keys for event in await stack.events(UserIdentified))
    assert ada != bo
