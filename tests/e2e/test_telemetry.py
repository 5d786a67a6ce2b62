import json

import pytest

from coinslot.chassis import registry
from tests.clock import eventually
from tests.fakes import collector as otlp
from tests.processes import Up

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
async def collector():
    async with otlp.running() as running:
        yield running


@pytest.fixture(scope="module")
async def traced(collector, tmp_path_factory):
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{collector.address}",
        "OTEL_BSP_SCHEDULE_DELAY": "100",
        "COINSLOT_LOG_LEVEL": "debug",
    }
    async with Up(tmp_path_factory.mktemp("traced") / "data", **env) as running:
        yield running


def log_of(up, name):
    lines = (up.data_dir / "logs" / f"{name}.log").read_text().splitlines()
    return [json.loads(line) for line in lines]


async def test_one_trace_runs_through_envoy_grpc_sql_and_nats(traced, collector):
    await traced.sign_in()
    login = ["gateway POST /auth/mock-login", "auth AuthService.MockLogin"]
    expected = [
        [*login, "auth sql.insert"],
        [*login, "auth call.EntitlementService.Enrol", "entitlement EntitlementService.Enrol"],
        [*login, "auth publish.UserIdentified", "entitlement consume.UserIdentified"],
    ]
    await eventually(lambda: all(e in map(collector.lineage, collector.spans) for e in expected))


async def test_a_support_id_finds_the_request_in_logs_and_spans(traced, collector):
    user = await traced.sign_in()
    support_id = (await user.post("/credits/add", json={"seconds": -1})).json()["support_id"]
    path = {"gateway", "billing-ledger"}

    def found():
        spans = [s for s in collector.spans if s.attributes.get("support_id") == support_id]
        lines = [
            line
            for name in path
            for line in log_of(traced, name)
            if line.get("support_id") == support_id
        ]
        # auth has a span too, when this is the call that makes the ledger fetch its keys.
        arrived = path <= {span.service for span in spans} & {line["service"] for line in lines}
        return arrived and (spans, lines)

    spans, lines = await eventually(found)
    assert sorted(span.service for span in spans if span.service != "auth") == sorted(path)
    assert len(lines) == len(path)
    assert len({span.trace.hex() for span in spans} | {line["trace_id"] for line in lines}) == 1


async def test_no_token_or_secret_reaches_a_log_or_a_span(traced, collector):
    user = await traced.sign_in()
    await user.get("/credits/balance", params={"access_token": user.token})
    last = await user.get("/nowhere", params={"access_token": user.token})
    support_id = last.json()["support_id"]
    await eventually(lambda: support_id.encode() in collector.raw)
    await eventually(lambda: support_id in str(log_of(traced, "gateway")))

    assert all(log_of(traced, service) for service in registry.SERVICES)
    logs = b"".join(file.read_bytes() for file in (traced.data_dir / "logs").iterdir())
    secrets = json.loads((traced.data_dir / "secrets.json").read_text()).values()
    for secret in (*user.token.split(".")[1:], *secrets):
        assert secret.encode() not in logs + collector.raw


async def test_few_reads_are_traced_but_each_that_fails_leaves_a_span(traced, collector):
    user = await traced.sign_in()
    for _ in range(100):
        await user.get("/credits/balance")
    failed = [await user.get("/api/v1/credits/history?cursor=x") for _ in range(5)]
    wanted = {response.json()["support_id"] for response in failed}

    def spans_of(service):
        return [span for span in collector.spans if span.service == service]

    await eventually(
        lambda: wanted <= {span.attributes.get("support_id") for span in spans_of("billing-ledger")}
    )
    reads = [s for s in spans_of("billing-ledger") if s.name == "CreditsService.GetBalance"]
    assert len(reads) < 25
