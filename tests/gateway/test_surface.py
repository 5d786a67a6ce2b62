"""What can be reached through the gateway, and what can't."""

import re
import subprocess

import grpc
import pytest
import yaml
from openapi_spec_validator import validate

from coinslot.chassis import contract, registry
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import credentials
from coinslot.gateway.render import GatewaySettings, render
from coinslot.local import wheels
from coinslot.local.ports import LOOPBACK
from tests.stack import refusal

RPCS = [rpc for rpc in contract.rpcs().values() if rpc.served_by in (*registry.SERVICES, "*")]
ADDRESSES = dict.fromkeys(registry.SERVICES, f"{LOOPBACK}:1")
ANY_ID = "00000000-0000-4000-8000-000000000000"


def path_of(rpc):
    return re.sub(r"\{[^}]*\}", ANY_ID, rpc.route.template.replace("{service}", "auth"))


@pytest.mark.parametrize("mode", ["development", "production"])
@pytest.mark.parametrize(
    "otel",
    [
        {},
        {"ENDPOINT": f"http://{LOOPBACK}:4317", "HEADERS": "x-team=a%20b"},
        {"ENDPOINT": f"https://{LOOPBACK}", "PROTOCOL": "http/protobuf", "HEADERS": "x-a=100%25"},
    ],
)
def test_envoy_accepts_the_configuration(tmp_path, monkeypatch, mode, otel):
    for name, value in otel.items():
        monkeypatch.setenv(f"OTEL_EXPORTER_OTLP_{name}", value)
    config = render(GatewaySettings(mode=mode, addresses=ADDRESSES), tmp_path / "a b's é")
    command = [wheels.envoy(), "--mode", "validate", "--config-path", config, "-l", "warning"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "deprecated" not in result.stderr.lower()


def test_envoy_takes_turns_among_all_the_addresses_of_a_name(tmp_path):
    config = yaml.safe_load(render(GatewaySettings(addresses=ADDRESSES), tmp_path).read_text())
    clusters = {cluster["name"]: cluster for cluster in config["static_resources"]["clusters"]}
    for service in registry.SERVICES:
        assert clusters[service]["type"] == "STRICT_DNS"
        assert clusters[service].get("lb_policy", "ROUND_ROBIN") == "ROUND_ROBIN"


def test_an_address_without_a_port_is_named(tmp_path):
    with pytest.raises(SetupError, match="COINSLOT_ADDRESSES: auth"):
        render(GatewaySettings(addresses=ADDRESSES | {"auth": "localhost"}), tmp_path)


@pytest.mark.long
async def test_no_rpc_is_reachable_by_its_grpc_name_even_with_a_good_credential(
    stack, infrastructure
):
    user = await stack.sign_in()
    key = infrastructure.service_keys[credentials.OPERATOR]
    operator = credentials.Credential(credentials.OPERATOR, key, stack.clock)
    others = ["grpc.health.v1.Health/Check", "grpc.reflection.v1alpha.ServerReflection/Info"]
    names = {rpc.name: rpc.served_by for rpc in RPCS} | dict.fromkeys(others, "auth")
    async with grpc.aio.insecure_channel(f"{LOOPBACK}:{stack.gateway.port}") as channel:
        for name, service in names.items():
            for token in (user.token, operator.token_for(service)):
                headers = {"authorization": f"Bearer {token}"}
                refusal(await stack.http.post(f"/{name}", json={}, headers=headers), 404)
                with pytest.raises(grpc.aio.AioRpcError) as refused:
                    await channel.unary_unary(f"/{name}")(b"", metadata=tuple(headers.items()))
                assert refused.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_every_rpc_says_who_may_call_it():
    for rpc in RPCS:
        access = rpc.access
        assert access.public or access.user or access.admin or access.services, rpc.name


async def test_every_route_that_is_not_public_needs_a_token(stack):
    guarded = [rpc for rpc in RPCS if rpc.route and not rpc.access.public]
    assert guarded
    for rpc in guarded:
        response = await stack.http.request(rpc.route.verb, path_of(rpc))
        refusal(response, 401, "UNAUTHENTICATED")


@pytest.mark.settings(mode="production")
async def test_development_routes_do_not_exist_in_production(stack):
    hidden = [rpc for rpc in RPCS if rpc.access.development_only]
    assert "/auth/mock-login" in {rpc.route.template for rpc in hidden}
    documented = (await stack.http.get("/openapi.json")).json()["paths"]
    for rpc in hidden:
        refusal(await stack.http.request(rpc.route.verb, path_of(rpc), json={}), 404)
        assert rpc.route.template not in documented
        async with grpc.aio.insecure_channel(stack.gateway.addresses[rpc.served_by]) as channel:
            with pytest.raises(grpc.aio.AioRpcError) as refused:
                await channel.unary_unary(f"/{rpc.name}")(b"")
        assert refused.value.code() == grpc.StatusCode.UNIMPLEMENTED


async def test_the_openapi_document_is_valid_and_has_every_route(stack):
    document = (await stack.http.get("/openapi.json")).json()
    validate(document)
    documented = {
        (verb.upper(), path) for path, verbs in document["paths"].items() for verb in verbs
    }
    assert documented == {(rpc.route.verb, rpc.route.template) for rpc in RPCS if rpc.route}


async def test_the_docs_page_loads_everything_from_the_gateway(stack):
    page = await stack.http.get("/", follow_redirects=True)
    assert page.headers["content-type"] == "text/html"
    links = re.findall(r'(?:src=|href=|url: )"(?!data:)([^"]+)"', page.text)
    assert len(links) == 3
    for link in links:
        assert link.startswith("/")
        assert len((await stack.http.get(link)).raise_for_status().content) > 1000
