"""What an administrator sees of the backends."""

import pytest
from aiohttp import web

from tests.clock import eventually
from tests.stack import ok


async def test_each_backends_errors_and_latency_add_up_over_replicas(stack, app, servers):
    admin, on_twin = await stack.sign_in_admin(), app.user.via(await stack.twin())

    async def call(user, status, seconds=0):
        async def answer(_):
            stack.clock.advance(seconds)
            return web.Response(status=status)

        servers.photo.answer = answer
        await user.post("/proxy/photo/upscale")

    async def backends(**query):
        found = ok(await admin.get("/api/v1/admin/backends", params=query))["backends"]
        return {backend.pop("name"): backend for backend in found}

    for status, seconds in ((200, 0.2), (200, 0.2), (500, 0), (429, 0), (422, 0)):
        await call(app.user, status, seconds)
    await call(on_twin, 200, 3)
    await call(on_twin, 503)
    stack.clock.advance(10)

    async def all_counted():
        return (found := await backends())["photo"]["calls"] == 7 and found

    found = await eventually(all_counted)
    assert found["photo"] == {
        "kind": "http",
        "calls": 7,
        "failed": 2,
        "busy": 1,
        "refused": 1,
        "median_seconds": pytest.approx(0.2, rel=0.1),
        "p95_seconds": pytest.approx(3, rel=0.1),
    }
    assert found["openai"] == {"kind": "openai", "calls": 0, "failed": 0, "busy": 0, "refused": 0}
    stack.clock.advance(minutes=3)
    assert (await backends(minutes=1))["photo"]["calls"] == 0

    # An administrator has no tier, so nothing is locked.
    routes = ok(await admin.get("/api/v1/prices"))["routes"]
    assert {(route["requires"], route["locked"]) for route in routes} == {
        ("", False),
        ("hd", False),
    }
    assert len(ok(await admin.get("/api/v1/tiers"))["tiers"]) == 3
