"""A stack whose catalog has features of its own, and leaves modules out."""

import json
import re

import grpc
import pytest
from openapi_spec_validator import validate

from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.ledger.v1.credits_pb2 import GetBalanceRequest
from coinslot.api.ledger.v1.credits_pb2_grpc import CreditsServiceStub
from coinslot.catalog import DEFAULT, Module
from coinslot.chassis import contract
from coinslot.gateway.render import render
from coinslot.gateway.settings import GatewaySettings
from tests.catalog.photo_app import PHOTO_APP
from tests.stack import ok, refusal

OWN_PATHS = {
    "jam": r"/api/v1/admin/sessions|/jam/|/credits/(balance|add|set)",
    "editor": r"/api/v1/(projects|presets|(admin/)?models|assets/(imports|.*/edits))",
    "reserved_slots": r"/api/v1/(admin/)?(resource|invoic|customers)",
}


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "catalog.toml").write_text(PHOTO_APP)
    return {"catalog": tmp_path / "catalog.toml", "gpu_url": "", "gpu_api_key": ""}


def document_with(tmp_path, catalog):
    render(GatewaySettings(mode="development", catalog=catalog), tmp_path)
    return json.loads((tmp_path / "openapi.json").read_text())


def test_the_protos_name_only_modules_that_exist():
    assert {rpc.module for rpc in contract.rpcs().values()} == {"", *Module}


@pytest.mark.parametrize("module", OWN_PATHS)
def test_a_module_takes_its_own_routes_away_and_no_others(tmp_path, module):
    others = f"modules = {json.dumps([name for name in OWN_PATHS if name != module])}"
    (tmp_path / "c.toml").write_text(re.sub(r"modules = .*", others, DEFAULT.read_text()))
    every = document_with(tmp_path, None)["paths"].keys()
    left = document_with(tmp_path, tmp_path / "c.toml")["paths"].keys()
    assert every - left == {path for path in every if re.match(OWN_PATHS[module], path)} != set()


def test_a_gateway_that_was_not_given_the_file_routes_every_module(tmp_path, caplog):
    assert "/jam/start" in document_with(tmp_path, tmp_path / "absent.toml")["paths"]
    assert "absent.toml" in caplog.text


async def test_a_module_that_is_off_has_no_route_no_schema_and_no_work(stack):
    user = await stack.sign_in()
    for rpc in contract.rpcs().values():
        if rpc.module and rpc.route:
            path = re.sub(r"\{.*?\}", user.id, rpc.route.template)
            # Another route may have the same shape: /assets/imports is also /assets/{asset_id}.
            status = 405 if path == "/api/v1/assets/imports" else 404
            refusal(await user.request(rpc.route.verb, path), status)
    for path in ("/api/v1/assets", "/api/v1/jobs", "/api/v1/credits"):
        ok(await user.get(path))

    # The service doesn't rely on the gateway to leave a route out.
    async with grpc.aio.insecure_channel(stack.gateway.addresses["billing-ledger"]) as channel:
        with pytest.raises(grpc.RpcError) as refused:
            await CreditsServiceStub(channel).GetBalance(GetBalanceRequest())
    assert refused.value.code() == grpc.StatusCode.UNIMPLEMENTED

    document = ok(await stack.http.get("/openapi.json"))
    validate(document)
    schemas = document["components"]["schemas"]
    assert not [name for name in schemas if name.startswith(("session.", "invoicing."))]
    assert "media.Project" not in schemas
    assert "Jam" not in [tag["name"] for tag in document["tags"]]
    assert schemas["entitlement.TierLimits"]["properties"].keys() == {"storage_bytes", "support"}

    consumers = await stack.hosts["auth"].bus.client.jetstream().consumers_info("COINSLOT_EVENTS")
    assert consumers
    assert not [consumer.name for consumer in consumers if "_Resource" in consumer.name]


async def test_features_follow_the_tier_and_billing_says_nothing_of_a_module(stack):
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    basic = {"hd_upscale": False, "max_batch_size": 1, "queue": "shared"}
    pro = {"hd_upscale": True, "max_batch_size": 8, "queue": "shared"}
    tiers = ok(await user.get("/api/v1/tiers"))["tiers"]
    assert [tier["features"] for tier in tiers] == [basic, pro]
    billing = ok(await user.get("/api/v1/users/me/billing"))
    assert (billing["features"], [one["unit"] for one in billing["usage"]]) == (basic, ["credits"])

    ok(await admin.post(f"/api/v1/admin/users/{user.id}/tiers", json={"tier": "pro"}))
    theirs = ok(await admin.get(f"/api/v1/admin/users/{user.id}/billing"))["billing"]
    request = GetEntitlementsRequest(user_id=user.id)
    held = await stack.stub(EntitlementServiceStub).GetEntitlements(request)
    assert theirs["features"] == dict(held.features) == pro
    for shown in (billing, theirs, *tiers):
        assert "watermark_free" not in shown
        assert shown["limits"] == {"storage_bytes": 0, "support": False}
