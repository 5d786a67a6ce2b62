"""`coinslot demo --seed`"""

import re

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from coinslot.cli import demo_seed
from coinslot.local import simulated_catalog
from coinslot.local.data_dir import DataDir
from coinslot.local.simulator import examples
from tests.clock import eventually
from tests.fakes.model_servers import KEY, MODEL, ModelServer, serving
from tests.fakes.photo_server import PhotoServer
from tests.stack import ok, refusal

MODEL_TERMS = f'{{upstream = "{MODEL}", input_per_million = 1000000, output_per_million = 1000000}}'
MORE = """
[backends.openai]
kind = "openai"
url = "{openai}/v1"
cap_field = "max_completion_tokens"
key_env = "TEST_BACKEND_KEY"
unit = "tokens"
models.small = {terms}

[backends.anthropic]
kind = "anthropic"
url = "{anthropic}"
key_env = "TEST_BACKEND_KEY"
unit = "tokens"
models.large = {terms}

[backends.photo]
kind = "http"
url = "{photo}"
unit = "pages"
routes."POST /upscale" = {{per_call = 4}}

[tasks.restyle]
kind = "http"
url = "{photo}/run"
unit = "pages"
per_call = 2
fields = ["prompt", "size"]
price_factors.size = {{small = 1, large = 2}}
"""


@pytest.fixture
async def simulator():
    app = web.Application()
    app.add_routes(examples.ROUTES)
    async with Server(app) as server:
        yield str(server.make_url(""))


@pytest.fixture
async def settings(tmp_path, monkeypatch, simulator):
    monkeypatch.setenv("TEST_BACKEND_KEY", KEY)
    openai, anthropic, photo = ModelServer("openai"), ModelServer("anthropic"), PhotoServer()
    async with serving(openai), serving(anthropic), serving(photo):
        urls = {"openai": openai.origin, "anthropic": anthropic.origin, "photo": photo.origin}
        more = MORE.format(terms=MODEL_TERMS, **urls)
        (tmp_path / "catalog.toml").write_text(simulated_catalog.text_for(simulator) + more)
        yield {"catalog": tmp_path / "catalog.toml"}


@pytest.mark.long
async def test_after_seeding_every_list_has_something(stack, simulator, tmp_path, capsys):
    environment = {"PUBLIC_URL": stack.gateway.url, "DATABASE_URL": stack.database_url}
    environment["GPU_URL"] = simulator
    DataDir(tmp_path).publish({f"COINSLOT_{name}": v for name, v in environment.items()})
    await demo_seed.fill(stack.gateway.url, tmp_path)

    printed = capsys.readouterr().out
    # A refund can end a tier or take its allowance between a customer's look and their call.
    refused = {code: int(n) for n, code in re.findall(r"(\d+) calls refused with (\w+)", printed)}
    assert refused.keys() <= {"SUPPORT_NOT_INCLUDED", "INSUFFICIENT_CREDITS"}, printed
    assert refused.get("INSUFFICIENT_CREDITS", 0) <= 4, printed
    email, password = re.search(r"as (\S+)\nwith the password (\S+)", printed).groups()
    admin = await stack.sign_in_at("/api/v1/admin/login", email=email, password=password)

    async def get(route, **query):
        return ok(await admin.get(f"/api/v1/admin/{route}", params=query))

    users = (await get("users"))["users"]
    assert len(users) > 36
    assert all(user["email"].endswith("@example.com") for user in users)
    for route in ("purchases", "jobs", "sessions", "support/conversations", "plan-requests"):
        assert next(iter((await get(route)).values())), route
    assert all(backend["calls"] for backend in (await get("backends"))["backends"])
    assert (await get("sessions"))["queued"] == 1
    report = (await get("report", include_sandbox=True))["report"]
    [usd] = report["revenue"]["currencies"]
    assert usd["gross"] > usd["refunded"] > 0 < report["subscribers"]["new"]
    items = {(i["kind"], i["name"]) for unit in report["units"] for i in unit["items"]}
    assert items >= {("model", "small"), ("model", "large"), ("route", "POST /upscale")}
    assert ("model", "parrot") in items
    assert any(unit["refunded"] for unit in report["units"])
    assert 0 < report["margin"]["amount"] < usd["net"]

    async def a_webhook_arrived():
        return (await get("webhook-deliveries", status="delivered"))["deliveries"]

    await eventually(a_webhook_arrived)

    # A test user can't pass for somebody at a real address.
    login = {"test_user_id": "x", "email": "someone@example.org"}
    assert "email" in refusal(await stack.http.post("/auth/mock-login", json=login), 400)
