"""The chart's own containers, in production mode, with mutual TLS and a database role each."""

import json
import re
import ssl
from pathlib import Path
from types import SimpleNamespace

import grpc
import httpx
import pytest
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc

from coinslot import catalog
from coinslot.auth.administration import administrators
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.rpc.client import open_channel
from coinslot.chassis.security.tls import Tls
from coinslot.local.simulator import Simulator
from coinslot.local.supervisor import Supervisor
from tests.clock import eventually
from tests.console.browser import Browser
from tests.deploy import chart
from tests.deploy.cluster import Cluster, tls_secret
from tests.deploy.test_backup import postgres_tool
from tests.fakes import collector as otlp
from tests.fakes import identity_provider, s3, smtp
from tests.fakes.stripe.server import FakeStripe, post_event
from tests.media_worker import footage
from tests.media_worker.editor import Project
from tests.processes import coinslot
from tests.session_proxy.phone import Phone, balance, exact_milli
from tests.stack import ADMIN_PASSWORD, GPU_API_KEY, http_client, ok, refusal, serving_gpu

pytestmark = pytest.mark.long

DEPLOY = Path(__file__).parents[2] / "deploy"
EMAIL = "ada.in.production@gmail.com"


def variables(text):
    return dict(line.split("=", 1) for line in text.splitlines() if line.startswith("COINSLOT_"))


def named(settings):
    return {f"COINSLOT_{name.upper()}": value for name, value in settings.items()}


@pytest.fixture(scope="module")
async def world(infrastructure):
    """All that an operator provides."""
    await infrastructure.forget_events()
    async with (
        infrastructure.database("template0") as database_url,
        serving_gpu(Simulator(GPU_API_KEY, Clock(), warmup_seconds=0), []) as gpu_url,
        identity_provider.running() as google,
        FakeStripe(Clock()) as stripe,
        otlp.running() as collector,
        smtp.serving() as mail,
    ):
        google.clock = Clock()
        with s3.serving() as bucket:
            yield SimpleNamespace(**locals())


@pytest.fixture(scope="module")
async def cluster(world, infrastructure, tmp_path_factory):
    server = f"server={world.database_url.partition('@')[2]}"
    roles = postgres_tool(
        "psql", world.database_url, "-qAt", "-v", server, "-f", DEPLOY / "roles.sql"
    )
    settings = named(world.bucket.settings | world.stripe.settings) | {
        "COINSLOT_GPU_URL": world.gpu_url,
        "COINSLOT_GOOGLE_CLIENT_IDS": identity_provider.GOOGLE_APP,
        "COINSLOT_GOOGLE_JWKS_URL": f"{world.google.url}/keys",
        "COINSLOT_STRIPE_RETURN_URLS": "https://jam.example/shop",
        "COINSLOT_MAIL_FROM": "jam@example.com",
    }
    hidden = ("S3_SECRET_ACCESS_KEY", "STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET")
    outside = {f"COINSLOT_{name}": settings.pop(f"COINSLOT_{name}") for name in hidden}
    outside |= {
        "COINSLOT_GPU_API_KEY": GPU_API_KEY,
        "COINSLOT_SMTP_URL": f"smtp://{world.mail.address}",
    }
    world.secrets = {
        "keys": variables((await coinslot("secrets"))[1]),
        "database": variables(roles),
        "nats": {"COINSLOT_NATS_URL": infrastructure.nats_url},
        "storage": outside,
        "providers": outside,
        "mesh": tls_secret(),
    }
    objects = chart.render(
        {
            "secrets": {"tls": "mesh"},
            "settings": settings,
            "catalog": catalog.DEFAULT.read_text().replace(
                "gpu_seconds = 600", "gpu_seconds = 0", 1
            ),
            "otel": {
                "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{world.collector.address}",
                "OTEL_BSP_SCHEDULE_DELAY": 200,
            },
            "defaults": {"drainSeconds": 1},
        }
    )
    folder = tmp_path_factory.mktemp("cluster")
    async with Supervisor(folder / "logs") as supervisor:
        running = Cluster(objects, world.secrets, folder, supervisor)
        await running.migrate()
        await running.start()
        await eventually(lambda: running.get("gateway", "http", "/readyz"), timeout=60)
        yield running


@pytest.fixture(scope="module")
async def user(world, cluster):
    async with http_client(cluster.url) as http:
        token = world.google.token("google", "ada", email=EMAIL)
        signed_in = ok(await http.post("/auth/google", json={"identity_token": token}))
        http.headers["authorization"] = f"Bearer {signed_in['token']}"
        yield http


async def run_in(cluster, component, *command):
    """As `kubectl exec` would."""
    env = cluster.child(component, cluster.pods[component]["containers"][0]).env
    return await coinslot(*command, **env)


async def test_a_user_pays_and_jams(world, cluster, user):
    refusal(await user.post("/auth/mock-login", json={"test_user_id": "ada"}), 404)
    refusal(await user.post("/jam/warmup"), 402)

    assert (await run_in(cluster, "billing-ledger", "stripe", "sync"))[0] == 0
    products = ok(await user.get("/api/v1/products"))["products"]
    pack = next(p for p in products if "gpu_seconds" in p["credits"] and not p["tier"])
    checkout = ok(await user.post("/api/v1/stripe/checkout", json={"product": pack["name"]}))
    world.stripe.pay(checkout["session_id"])
    for event in world.stripe.take_events():
        ok(await post_event(user, event))
    bought = await eventually(lambda: balance(user))
    assert bought == pack["credits"]["gpu_seconds"]

    phone = Phone(user, ok(await user.post("/jam/warmup"))["session_id"])
    ok(await phone.start())
    assert ok(await phone.get("next"))["chunk"]["audio_base64"]
    charged = await phone.close()
    async with http_client(world.gpu_url) as gpu:
        peek = await gpu.get(
            f"/status/peek?session_id={phone.id}", headers={"x-api-key": GPU_API_KEY}
        )
    assert round(charged * 1000) == exact_milli(peek.text) > 0
    assert await balance(user) == pytest.approx(bought - charged, abs=1e-6)
    assert (await run_in(cluster, "billing-ledger", "ledger", "verify"))[0] == 0


async def test_one_trace_runs_from_envoy_into_a_worker_and_holds_no_token_or_email(
    world, user, tmp_path
):
    project = await Project.of(user, footage.video(tmp_path / "clip.mp4"))
    await project.exported(tmp_path)
    collector = world.collector

    def found(*names):
        """Whether some span has these names in its lineage, in this order."""
        pattern = ".*".join(map(re.escape, names))
        return any(re.search(pattern, " > ".join(collector.lineage(s))) for s in collector.spans)

    request = ("gateway POST /api/v1/projects/", "media-worker JobService.")
    for lineage in (
        (*request, "media-worker sql.insert"),
        (*request, "entitlement UsageService.HoldUsage", "billing-ledger sql."),
        (*request, "media-worker publish.JobQueued"),
        (*request, "media-worker.worker job.export", "export.pipeline", "step."),
        (*request, "job.export", "ext.s3."),
        (*request, "publish.NoticeIssued", "notifier consume.NoticeIssued", "sse.job.updated"),
    ):
        await eventually(lambda lineage=lineage: found(*lineage))
    assert all(s.attributes["correlation_id"] for s in collector.spans if s.name[:4] == "ext.")
    assert all(s.attributes["outcome"] for s in collector.spans if s.service != "gateway")
    for secret in (
        EMAIL,
        user.headers["authorization"][-40:],
        *world.secrets["providers"].values(),
    ):
        assert secret.encode() not in collector.raw


async def test_every_metric_that_an_alert_or_the_dashboard_names_is_exported(cluster, user):
    rules = yaml.safe_load((DEPLOY / "alerts.yaml").read_text())["groups"][0]["rules"]
    panels = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [query["expr"] for query in (*rules, *(t for p in panels for t in p["targets"]))]
    wanted = set(re.findall(r"\b(?:coinslot|envoy)_\w+", " ".join(queries)))
    components = cluster.pods.keys() - {"migrate"}
    pages = [await cluster.get(name, "metrics", "/stats/prometheus") for name in components]
    assert len(wanted) > 15
    assert wanted - set(re.findall(r"^(\w+)[{ ]", "\n".join(pages), re.MULTILINE)) == set()
    assert not re.search(r"[0-9a-f]{8}-[0-9a-f]{4}-", re.sub("target_info.*", "", "".join(pages)))
    assert await cluster.get("gateway", "metrics", "/config_dump") is None


async def test_probes_pass_and_doctor_reaches_every_dependency(cluster):
    for name in cluster.pods.keys() - {"migrate"}:
        assert await cluster.passes(name, "livenessProbe")
    outside = {
        "auth": "keys of",
        "billing-ledger": "Stripe",
        "media-worker": "storage",
        "notifier": "mail",
    }
    for name, subject in outside.items():
        _, output = await run_in(cluster, name, "doctor", name)
        assert f"ok    {subject}" in output
        # The tests' own PostgreSQL doesn't wait for the disk.
        [fault] = [line for line in output.splitlines() if "FAIL" in line]
        assert "fsync" in fault


async def test_a_service_refuses_a_peer_without_the_deployments_certificate(world, cluster):
    ours, foreign = world.secrets["mesh"], tls_secret()

    async def admitted(files):
        tls = files and Tls(files["tls.crt"], files["tls.key"], ours["ca.crt"])
        async with open_channel(f"{cluster.addresses['auth']}:50051", tls) as channel:
            call = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
            return await call.code() == grpc.StatusCode.OK

    assert [await admitted(files) for files in (ours, foreign, None)] == [True, False, False]


async def test_the_console_works_under_mutual_tls_and_answers_only_the_gateway(world, cluster):
    url = world.secrets["database"]["COINSLOT_DATABASE_URL_AUTH"]
    async with Database(url, "auth") as auth:
        await administrators.create(auth, "root@example.com", ADMIN_PASSWORD, Clock().now())
    async with http_client(cluster.url) as http:
        page = await Browser(http).sign_in("root@example.com", next="/console/customers")
    assert (page.status, page.title, page.errors) == (200, "Customers", [])

    trusting = ssl.create_default_context(cadata=world.secrets["mesh"]["ca.crt"].decode())
    trusting.check_hostname = False
    async with httpx.AsyncClient(verify=trusting, trust_env=False) as stranger:
        with pytest.raises((httpx.TransportError, ssl.SSLError)):
            await stranger.get(f"https://{cluster.addresses['console']}:50051/console/sign-in")


async def test_a_services_role_cannot_read_anothers_tables(world, cluster):
    async with Database(world.secrets["database"]["COINSLOT_DATABASE_URL_AUTH"], "auth") as auth:
        assert await auth.fetch("SELECT FROM signing_keys")
        with pytest.raises(Exception, match="permission denied for schema billing_ledger"):
            await auth.fetch("SELECT FROM billing_ledger.journal")
