import hashlib

from yarl import URL

from coinslot.api.auth.v1.events_pb2 import UserIdentified
from tests.fakes.identity_provider import APP_REDIRECT, s256
from tests.stack import refusal

VERIFIER = "v" * 43
ADA = {"sub": "1", "email": "ada@gmail.com"}


async def start(stack, **query):
    asked = {"redirect_uri": APP_REDIRECT, "code_challenge": s256(VERIFIER), "state": "a&b =é"}
    return await stack.http.get("/auth/google/start", params=asked | query)


async def callback_url(stack, **query):
    to_google = await start(stack, **query)
    assert to_google.status_code == 302
    return (await stack.http.get(to_google.headers["location"])).headers["location"]


async def back_in_the_app(stack, **query):
    to_app = await stack.http.get(await callback_url(stack, **query))
    assert to_app.status_code == 302
    assert to_app.headers["location"].startswith(f"{APP_REDIRECT}?")
    return dict(URL(to_app.headers["location"]).query)


async def test_a_browser_brings_the_app_a_code_that_signs_in_once(stack, people, provider):
    provider.browser_user = ADA
    answer = await back_in_the_app(stack, beta_invite="golden")
    assert answer.keys() == {"code", "state"}
    assert answer["state"] == "a&b =é"
    finish = {"code": answer["code"], "code_verifier": VERIFIER}
    user = await stack.sign_in_at("/auth/google/finish", **finish)
    assert user.id == (await people.come_from("google", **ADA)).id
    [event] = await stack.events(UserIdentified)
    assert event.beta_invite_digest == hashlib.sha256(b"golden").hexdigest()
    refusal(await people.post("google/finish", **finish), 401, "CODE_INVALID")


async def test_the_browser_is_sent_only_to_a_listed_uri(stack):
    for uri in (
        "https://elsewhere.example",
        f"{APP_REDIRECT}.x",
        f"{APP_REDIRECT}/../x",
        "//x",
        "",
    ):
        assert "redirect_uri" in refusal(await start(stack, redirect_uri=uri), 400)
    for challenge in ("", "plain"):
        assert "code_challenge" in refusal(await start(stack, code_challenge=challenge), 400)


async def test_a_code_is_no_good_to_another_app_or_late_or_for_another_nonce(
    stack, people, provider
):
    async def finish(answer):
        return await people.post("google/finish", code=answer["code"], code_verifier=VERIFIER)

    provider.browser_user = ADA
    planted = await back_in_the_app(stack, code_challenge=s256("someone else's"))
    refusal(await finish(planted), 401, "CODE_INVALID")
    late = await back_in_the_app(stack)
    stack.clock.advance(minutes=2)
    refusal(await finish(late), 401, "CODE_INVALID")
    provider.browser_user = ADA | {"nonce": "of another flow"}
    refusal(await finish(await back_in_the_app(stack)), 401, "IDENTITY_TOKEN_INVALID")
    assert await stack.sql("auth", "SELECT FROM users") == []


async def test_a_state_works_once_and_not_for_long_and_a_refusal_reaches_the_app(stack, people):
    assert await back_in_the_app(stack, state="s") == {"error": "access_denied", "state": "s"}
    used, late = await callback_url(stack), await callback_url(stack)
    await stack.http.get(used)
    refusal(await stack.http.get(used), 400, "STATE_INVALID")
    refusal(await stack.http.get("/auth/google/callback?state=é&code=x"), 400, "STATE_INVALID")
    stack.clock.advance(minutes=15)
    refusal(await stack.http.get(late), 400, "STATE_INVALID")
