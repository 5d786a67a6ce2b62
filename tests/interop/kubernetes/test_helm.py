import subprocess
from urllib.parse import urlsplit

import asyncpg
import pytest

from coinslot.chassis import registry
from coinslot.chassis.clock import Clock
from coinslot.local.ports import LOOPBACK, free_port
from tests import installs
from tests.clock import eventually
from tests.deploy.catalogs import CORE, NEEDS_WORKER, TASK
from tests.deploy.chart import CHART, LEAST, merged, of_kind, open_ports
from tests.deploy.cluster import tls_secret
from tests.deploy.test_production import variables
from tests.interop.kubernetes import tls_front
from tests.processes import coinslot
from tests.stack import Guest, http_client, ok

RELEASE = "a443061"
NO_JOBS, _ = NEEDS_WORKER["no modules"]
NOWHERE = f"http://{LOOPBACK}:{free_port()}"
# All of them are values of the released chart.
VALUES = merged(
    LEAST,
    {
        "databaseRolePerService": False,
        "settings": {"COINSLOT_GPU_URL": NOWHERE, "COINSLOT_S3_URL": NOWHERE},
        "defaults": {"drainSeconds": 1},
        "components": {"auth": {"autoscaling": {"enabled": True}}},
        "ingress": {"enabled": True, "host": "api.example.com"},
    },
)


@pytest.fixture
async def secrets(infrastructure, database_url):
    return {
        "keys": variables((await coinslot("secrets"))[1]),
        "database": {"COINSLOT_DATABASE_URL": database_url},
        "nats": {"COINSLOT_NATS_URL": infrastructure.nats_url},
        "storage": {"COINSLOT_S3_SECRET_ACCESS_KEY": "key"},
        "providers": {"COINSLOT_GPU_API_KEY": "key"},
    }


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A folder with the released commit's files."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHART.parents[1])
    subprocess.run(["tar", "--extract"], input=archive, cwd=folder, check=True)
    return folder


async def tables(database_url):
    connection = await asyncpg.connect(database_url)
    try:
        found = await connection.fetch("SELECT schemaname, relname FROM pg_stat_user_tables")
    finally:
        await connection.close()
    return set(map(tuple, found))


async def deployments(namespace):
    return of_kind(await namespace.objects("Deployment"), "Deployment").keys()


async def test_the_namespace_refuses_a_pod_that_is_not_restricted(plane, namespace):
    """Otherwise the other tests would show nothing about Pod Security."""
    await namespace.create({})
    path = f"/api/v1/namespaces/{namespace.name}"

    async def has_its_account():
        return (await plane.get(f"{path}/serviceaccounts"))["items"]

    await eventually(has_its_account)
    pod = {"metadata": {"name": "root"}, "spec": {"containers": [{"name": "a", "image": "a"}]}}
    response = await plane.http.post(f"{path}/pods", json=pod)
    assert (response.status_code, "PodSecurity" in response.text) == (403, True)


async def test_an_install_migrates_with_a_ca_file_and_opens_the_ports_in_its_secrets(
    plane, namespace, secrets, database_url, tmp_path
):
    files = tls_secret(LOOPBACK)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    async with tls_front.serving(database_url, tmp_path / "tls.crt", tmp_path / "tls.key") as port:
        parts = urlsplit(database_url)
        with_tls = parts._replace(
            netloc=f"{parts.netloc.rpartition(':')[0]}:{port}",
            query="sslmode=verify-full&sslrootcert=/etc/coinslot/files/ca.crt",
        )
        more = {
            "files": {"ca.crt": files["ca.crt"]},
            "database": {"COINSLOT_DATABASE_URL": with_tls.geturl()},
            "nats": {"COINSLOT_NATS_URL": "nats://a:4301,tls://u:hunter2:99@b:4302, nats://c"},
            "providers": {"COINSLOT_SMTP_URL": "smtp://u:hunter2@mail:1025\n"},
        }
        await namespace.create(secrets | more)
        values = {
            "catalog": NO_JOBS,
            "secrets": {"files": "files"},
            "settings": {"COINSLOT_MAIL_FROM": "hello@example.com"},
        }
        await namespace.deploy(CHART, merged(VALUES, values))

    schemas = {schema for schema, _ in await tables(database_url)}
    assert schemas == {name.replace("-", "_") for name in registry.SERVICES}
    assert await deployments(namespace) == {"gateway", "console", *registry.SERVICES}
    ports = open_ports(await namespace.objects("NetworkPolicy"))
    assert ports["migrate"] == {53, 5432, port}
    assert ports["entitlement"] == {4317, 4318, 5432, port, 4222, 4301, 4302}
    assert ports["notifier"] == ports["entitlement"] | {443, 465, 587, 1025}
    status, stored = await plane.helm("get", "all", "shop", "--namespace", namespace.name)
    assert (status, "hunter2" in stored, parts.password in stored) == (0, False, False)


async def test_the_released_chart_upgrades_with_its_values_and_then_serves(
    namespace, secrets, released, database_url
):
    await namespace.create(secrets)
    namespace.images["released"] = {"PYTHONPATH": str(released / "services")}
    await namespace.deploy(
        released / "charts" / "coinslot", merged(VALUES, {"image": {"tag": "released"}})
    )
    before, running = await tables(database_url), await deployments(namespace)
    assert "media-jobs" in running

    await namespace.deploy(CHART, VALUES)
    assert before < await tables(database_url)
    upgraded = await deployments(namespace)
    assert upgraded >= running

    await namespace.deploy(CHART, VALUES | {"catalog": NO_JOBS})
    assert await deployments(namespace) == upgraded - {"media-jobs"}
    cluster = await namespace.start()
    await eventually(lambda: cluster.get("gateway", "http", "/readyz"), timeout=60)
    async with http_client(cluster.url) as http:
        guest = await Guest(http, Clock(), None, "/auth/guest", {}).sign_in()
        assert ok(await guest.get("/api/v1/users/me/billing"))["tier"] == "basic"


async def test_a_helm_that_cannot_read_the_catalog_keeps_the_worker(namespace, secrets):
    old = installs.from_conda_forge("helm-3.14", "kubernetes-helm=3.14") / "helm"
    await namespace.create(secrets)
    await namespace.deploy(CHART, VALUES | {"catalog": f"modules = []{CORE}{TASK}"}, old)
    assert "media-jobs" in await deployments(namespace)
