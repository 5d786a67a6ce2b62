import asyncio
import json

import pytest

from coinslot.local.ports import LOOPBACK
from tests.clock import eventually
from tests.stack import refusal

LOGIN = "/auth/mock-login"


async def raw(stack, request):
    """Send bytes that no HTTP client would, and return the status and the JSON body."""
    reader, writer = await asyncio.open_connection(LOOPBACK, stack.gateway.port)
    writer.write(request)
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    writer.close()
    return int(head.split()[1]), json.loads(body)


async def test_an_unknown_route_is_404(stack):
    refusal(await stack.http.get("/nowhere"), 404, "NOT_FOUND")


async def test_the_wrong_method_is_405_and_names_the_right_one(stack):
    response = await stack.http.get(LOGIN)
    refusal(response, 405, "METHOD_NOT_ALLOWED")
    assert response.headers["allow"] == "POST"


async def test_an_unreadable_body_is_400_and_is_not_quoted(stack):
    bodies = [
        b'{"password": "hunter2',
        b"test_user_id=hunter2",
        b'["hunter2"]',
        b'"hunter2"',
        b'{"test_user_id": "hunter2\xff"}',
        b'{"test_user_id": "a"} hunter2',
        b'{"a":' * 5000 + b'"hunter2"' + b"}" * 5000,
    ]
    for body in bodies:
        detail = refusal(await stack.http.post(LOGIN, content=body), 400, "INVALID_ARGUMENT")
        assert "hunter2" not in detail


@pytest.mark.parametrize("value", [5, {"a": "hunter2"}, "", "   ", "x" * 201, "a\0b", None])
async def test_a_bad_field_is_named(stack, value):
    detail = refusal(await stack.http.post(LOGIN, json={"test_user_id": value}), 400)
    assert detail.startswith("test_user_id ")


async def test_a_body_over_the_limit_is_413_and_the_limit_is_stated(stack):
    response = await stack.http.post(LOGIN, json={"test_user_id": "x" * 300_000})
    assert "256 KiB" in refusal(response, 413, "BODY_TOO_LARGE")


async def test_headers_are_served_up_to_the_limit_and_refused_past_it(stack):
    assert (await stack.http.get("/.well-known/jwks.json?" + "a" * 30_000)).status_code == 200
    response = await stack.http.get("/.well-known/jwks.json", headers={"cookie": "a" * 40_000})
    assert "32 KiB" in refusal(response, 431, "HEADERS_TOO_LARGE")


async def test_broken_http_gets_the_error_shape(stack):
    status, body = await raw(stack, b"GET / HTTP/1.1\r\nno colon\r\n\r\n")
    assert (status, body["code"], len(body["support_id"])) == (400, "INVALID_ARGUMENT", 8)


async def test_odd_headers_and_bytes_never_reach_grpc(stack):
    status, body = await raw(
        stack,
        b"GET /.well-known/jwks.json HTTP/1.1\r\nhost: a\r\nconnection: close\r\n"
        b"grpc-timeout: 1n\r\ngrpc-encoding: snappy\r\nx-bin: !\r\nuser-agent: \xff\r\n"
        b"tracestate: \xff\r\n\r\n",
    )
    assert (status, list(body)) == (200, ["keys"])


async def test_a_service_that_is_down_is_503_and_makes_the_gateway_unready(stack):
    await eventually(lambda: status_is(stack, "/readyz", 200))
    await stack.stop("auth")
    refusal(await stack.http.post(LOGIN, json={"test_user_id": "a"}), 503, "UNAVAILABLE")
    await eventually(lambda: status_is(stack, "/readyz", 503))
    refusal(await stack.http.get("/readyz"), 503, "UNAVAILABLE")
    assert (await stack.http.get("/healthz")).json() == {"ok": True}


async def status_is(stack, path, status):
    return (await stack.http.get(path)).status_code == status


async def test_a_crash_in_a_handler_says_nothing_of_its_cause_but_logs_it(stack, caplog):
    await stack.sql("auth", "DROP TABLE identities")
    response = await stack.http.post(LOGIN, json={"test_user_id": "a"})
    assert "identities" not in refusal(response, 500, "INTERNAL")
    assert "identities" in caplog.text


async def test_grpc_details_stay_inside(stack):
    for response in (await stack.http.post(LOGIN), await stack.http.get("/.well-known/jwks.json")):
        assert not [name for name in response.headers if name.startswith(("grpc", "coinslot"))]
