import pytest

from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import load
from coinslot.gateway.settings import GatewaySettings
from tests.needs import SIGN_IN

APP = "https://app.example.com"
ALLOWED = "access-control-allow-origin"
PREFLIGHT = {
    "access-control-request-method": "POST",
    "access-control-request-headers": "authorization,content-type,idempotency-key",
}


def test_origins_are_read_as_people_write_them():
    written = " HTTPS://App.Example.com:443/ , http://localhost:5173,capacitor://localhost,*,"
    origins = load(GatewaySettings, cors_origins=written).cors_origins
    assert origins == [APP, "http://localhost:5173", "capacitor://localhost", "*"]


@pytest.mark.parametrize("wrong", ["app.example.com", f"{APP}/shop", "https://*.example.com"])
def test_what_no_browser_would_send_as_an_origin_is_refused_at_start(wrong):
    with pytest.raises(SetupError, match=r"COINSLOT_CORS_ORIGINS has .* not an origin"):
        load(GatewaySettings, cors_origins=f"{APP},{wrong}")


@pytest.mark.services(*SIGN_IN, "notifier")
@pytest.mark.settings(cors_origins=f"http://localhost:5173,{APP}")
async def test_a_listed_origin_can_read_replies_errors_and_streams_and_no_other_can(stack):
    user, origin = await stack.sign_in(), {"origin": APP}
    for path in ("/api/v1/users/me/trial", "/no/such/route"):
        asked = await stack.http.options(path, headers=origin | PREFLIGHT)
        assert (asked.status_code, asked.headers[ALLOWED]) == (204, APP)
        assert "POST" in asked.headers["access-control-allow-methods"]
        # A browser doesn't let `*` stand for `authorization`.
        assert "authorization" in asked.headers["access-control-allow-headers"]

    replies = [
        (200, await user.get("/api/v1/credits", origin)),
        (200, await stack.http.get("/openapi.json", headers=origin)),
        (400, await user.get("/api/v1/credits/history?unit=nothing", origin)),
        (400, await user.post("/api/v1/users/me/trial", origin, content="{")),
        (401, await stack.http.get("/api/v1/credits", headers=origin)),
        (404, await user.get("/no/such/route", origin)),
        (405, await user.delete("/api/v1/credits", origin)),
        (413, await user.post("/api/v1/users/me/trial", origin, content=" " * 300_000)),
        (503, await user.get("/api/v1/assets", origin)),
    ]
    signed_in = origin | {"authorization": f"Bearer {user.token}"}
    async with stack.http.stream("GET", "/api/v1/events", headers=signed_in) as stream:
        replies.append((200, stream))
    for status, reply in replies:
        assert (reply.status_code, reply.headers.get(ALLOWED)) == (status, APP)
        assert reply.headers["access-control-expose-headers"] == "*"
        assert "access-control-allow-credentials" not in reply.headers
    assert replies[0][1].headers["vary"] == "origin"

    for other in (f"{APP}.example.org", "http://app.example.com", "null"):
        asked = await stack.http.options("/api/v1/credits", headers={"origin": other} | PREFLIGHT)
        assert ALLOWED not in asked.headers
        assert ALLOWED not in (await user.get("/api/v1/credits", {"origin": other})).headers


@pytest.mark.services
@pytest.mark.parametrize(("settings", "allowed"), [({}, None), ({"cors_origins": "*"}, APP)])
async def test_by_default_no_origin_is_allowed_and_a_star_allows_any(stack, allowed):
    asked = await stack.http.options("/api/v1/credits", headers={"origin": APP} | PREFLIGHT)
    assert asked.headers.get(ALLOWED) == allowed
