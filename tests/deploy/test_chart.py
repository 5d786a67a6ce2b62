import json

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from coinslot import catalog
from coinslot.chassis import contract, registry
from scripts import reference
from tests.deploy.catalogs import NEEDS_WORKER
from tests.deploy.chart import CHART, LEAST, containers, environment, merged, of_kind, pods, render

EVERYTHING = {
    "image": {"tag": "1.2", "pullSecrets": [{"name": "pull"}]},
    "secrets": {"tls": "mesh", "files": "files"},
    "settings": {"COINSLOT_GPU_MAX_SESSIONS": 1000000, "COINSLOT_APP_NAME": 'A "$(HOME)": app'},
    "otel": {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://collector:4317"},
    "catalog": 'default_tier = "free"\r\n# {{ é }}\n',
    "defaults": {"autoscaling": {"enabled": True}, "tolerations": [{"operator": "Exists"}]},
    "components": {"auth": {"replicas": 3, "autoscaling": {"enabled": False}}},
    "ingress": {"enabled": True, "host": "api.example.com", "tlsSecret": "web", "className": "x"},
    "networkPolicy": {"operators": [{"podSelector": {"matchLabels": {"app": "ours"}}}]},
    "monitoring": {"serviceMonitor": True, "prometheusRule": True, "labels": {"release": "p"}},
}
SMALL = {
    "databaseRolePerService": False,
    "defaults": {"replicas": 1},
    "components": {"notifier": {"replicas": 0}},
    "service": {"type": "LoadBalancer"},
    "networkPolicy": {"enabled": False},
}


@pytest.mark.parametrize("changes", [{}, EVERYTHING, SMALL], ids=["least", "everything", "small"])
def test_it_lints_and_renders_what_kubernetes_accepts(changes):
    report = helm.lint(CHART, merged(LEAST, changes), strict=True, kube_version="v1.33.0")
    assert not report["errors"], report
    objects = render(changes, name="a-release-name-as-long-as-helm-allows-it-to-be-012345")
    names = [(found["kind"], found["metadata"]["name"]) for found in objects]
    assert len(set(names)) == len(names)
    assert max(len(name) for _, name in names) <= 63
    for found in objects:
        if not found["apiVersion"].startswith("monitoring.coreos.com"):
            kubernetes_validate.validate(found, "1.33", strict=True)


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ({"secrets": {"nats": ""}}, "nats"),
        ({"secret": {"nats": "x"}}, "secret"),
        ({"components": {"auht": {"replicas": 1}}}, "auht"),
        ({"components": {"auth": {"replica": 1}}}, "replica"),
        ({"defaults": {"replicas": "two"}}, "replicas"),
        ({"settings": {"COINSLOT_GPU_MAX_SESSION": 3}}, "COINSLOT_GPU_MAX_SESSION"),
        ({"settings": {"COINSLOT_GPU_API_KEY": "in the open"}}, "COINSLOT_GPU_API_KEY"),
        ({"ingress": {"enabled": True}}, "host"),
        ({"settings": {"COINSLOT_GPU_URL": ""}}, "COINSLOT_GPU_URL"),
    ],
)
def test_a_missing_secret_or_a_typo_fails_at_render_time(mistake, named):
    with pytest.raises(helm.HelmError, match=named):
        render(mistake)


def test_every_service_runs_and_is_migrated():
    running = pods(render({}))
    assert set(registry.SERVICES) <= running.keys()
    migrated = {container["command"][-1] for container in running["migrate"]["containers"]}
    assert migrated == set(registry.SERVICES)


def test_values_reach_the_components_that_read_them_unchanged():
    objects = render(EVERYTHING)
    env = {name: environment(pod) for name, pod in pods(objects).items()}
    assert env["session-proxy"]["COINSLOT_GPU_MAX_SESSIONS"] == "1000000"
    assert env["notifier"]["COINSLOT_APP_NAME"] == 'A "$$(HOME)": app'
    assert env["gateway"]["COINSLOT_TRUSTED_PROXY_HOPS"] == "1"
    assert env["auth"]["COINSLOT_PUBLIC_URL"] == "https://api.example.com"
    deployments = of_kind(objects, "Deployment")
    assert deployments["auth"]["spec"]["replicas"] == 3
    assert "replicas" not in deployments["gateway"]["spec"]
    assert of_kind(objects, "HorizontalPodAutoscaler").keys() == deployments.keys() - {"auth"}
    assert of_kind(render(SMALL), "Deployment")["notifier"]["spec"]["replicas"] == 0


def test_the_gateway_gets_the_catalog_and_a_catalog_may_do_without_a_gpu():
    gateway = pods(render({"catalog": "modules = []", "settings": {"COINSLOT_GPU_URL": ""}}))[
        "gateway"
    ]
    folders = [mount["mountPath"] for mount in gateway["initContainers"][0]["volumeMounts"]]
    assert environment(gateway)["COINSLOT_CATALOG"].removesuffix("/catalog.toml") in folders


@pytest.mark.parametrize(("text", "needed"), NEEDS_WORKER.values(), ids=NEEDS_WORKER)
def test_the_worker_runs_only_for_a_catalog_that_has_jobs(text, needed, tmp_path):
    (tmp_path / "catalog.toml").write_text(text)
    assert catalog.load(tmp_path / "catalog.toml").runs_jobs == needed
    objects = render({"catalog": text, "defaults": {"autoscaling": {"enabled": True}}})
    always = {"gateway", "console", *registry.SERVICES}
    assert of_kind(objects, "Deployment").keys() == always | ({"media-jobs"} if needed else set())
    assert ("media-jobs" in json.dumps(objects)) == needed


def test_a_component_gets_no_secret_but_its_own():
    env = {name: environment(pod) for name, pod in pods(render({})).items()}
    for name in ("gateway", "console"):
        assert all(isinstance(value, str) for value in env[name].values())
    assert [name for name in env if "COINSLOT_GPU_API_KEY" in env[name]] == ["session-proxy"]
    for setting in ("COINSLOT_SERVICE_KEY", "COINSLOT_DATABASE_URL"):
        assert len({env[name][setting]["key"] for name in registry.SERVICES}) == len(
            registry.SERVICES
        )


def test_no_container_is_root_or_can_write_to_its_image():
    for pod in pods(render(EVERYTHING)).values():
        assert pod["securityContext"]["runAsNonRoot"]
        for container in containers(pod):
            assert container["securityContext"]["readOnlyRootFilesystem"]
            assert container["resources"]["limits"]["memory"]


def test_each_component_is_spread_out_and_evicted_a_pod_at_a_time():
    objects = render({})
    budgets = of_kind(objects, "PodDisruptionBudget")
    for name, deployment in of_kind(objects, "Deployment").items():
        own, budget = deployment["spec"]["selector"], budgets[name]["spec"]
        assert (budget["selector"], budget["maxUnavailable"]) == (own, 1)
        spread = pods(objects)[name]["topologySpreadConstraints"]
        assert {rule["topologyKey"]: rule["labelSelector"] for rule in spread} == {
            "topology.kubernetes.io/zone": own,
            "kubernetes.io/hostname": own,
        }


def test_a_stopping_pod_has_time_to_leave_dns_and_then_to_drain():
    running = pods(render({"defaults": {"drainSeconds": 100}}))
    del running["migrate"]
    for name, pod in running.items():
        [container] = pod["containers"]
        asleep = container["lifecycle"]["preStop"]["sleep"]["seconds"]
        # Envoy drains while it sleeps.
        draining = 0 if name == "gateway" else int(environment(pod)["COINSLOT_DRAIN_SECONDS"])
        assert 0 < asleep < pod["terminationGracePeriodSeconds"] - draining, name


def test_a_services_address_names_each_of_its_pods():
    objects = render({})
    services = {s["metadata"]["name"]: s["spec"] for s in of_kind(objects, "Service").values()}
    addresses = environment(pods(objects)["gateway"])["COINSLOT_ADDRESSES"].split(",")
    hosts = [address.partition("=")[2].partition(":")[0] for address in addresses]
    assert [services[host].get("clusterIP") for host in hosts] == ["None"] * len(
        [*registry.SERVICES, "console"]
    )


def test_the_ingress_outwaits_the_longest_route_and_buffers_nothing():
    annotations = of_kind(render(EVERYTHING), "Ingress")[None]["metadata"]["annotations"]
    nginx = {name.rpartition("/proxy-")[2]: value for name, value in annotations.items()}
    longest = max(rpc.timeout_seconds for rpc in contract.rpcs().values() if rpc.route)
    assert min(int(nginx["read-timeout"]), int(nginx["send-timeout"])) > longest
    assert (nginx["buffering"], nginx["request-buffering"]) == ("off", "off")
    assert nginx["body-size"] == "0"


def test_prometheus_is_given_every_component_and_the_tested_alerts():
    objects = render(EVERYTHING)
    monitor = of_kind(objects, "ServiceMonitor")[None]["spec"]
    [endpoint] = monitor["endpoints"]
    scraped = {
        name
        for name, service in of_kind(objects, "Service").items()
        if monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
        and endpoint["port"] in [port["name"] for port in service["spec"]["ports"]]
    }
    assert scraped == of_kind(objects, "Deployment").keys()
    alerts = yaml.safe_load((CHART.parents[1] / "deploy" / "alerts.yaml").read_text())
    assert of_kind(objects, "PrometheusRule")[None]["spec"] == alerts


@pytest.mark.parametrize("upgrade", [False, True])
def test_the_migration_needs_nothing_that_the_release_makes_after_it(upgrade):
    objects = render(EVERYTHING, is_install=not upgrade, is_upgrade=upgrade)
    job, policy = of_kind(objects, "Job")["migrate"], of_kind(objects, "NetworkPolicy")["migrate"]
    for hook in (job, policy):
        assert hook["metadata"]["annotations"]["helm.sh/hook"] == "pre-install,pre-upgrade"
    assert "shop-coinslot" not in json.dumps(job["spec"])
    assert {"ports": [{"port": 5432}]} in policy["spec"]["egress"]


def test_the_migration_has_the_files_and_settings_with_which_a_service_reaches_its_database():
    running = pods(render(merged(EVERYTHING, {"settings": {"COINSLOT_DATABASE_POOL_SIZE": 3}})))

    def secret_files(pod, container):
        secrets = {v["name"]: v["secret"]["secretName"] for v in pod["volumes"] if "secret" in v}
        mounts = container["volumeMounts"]
        return {m["mountPath"]: secrets[m["name"]] for m in mounts if m["name"] in secrets}

    for container in running["migrate"]["containers"]:
        service = running[container["name"]]
        assert secret_files(running["migrate"], container) == {
            "/etc/coinslot/files": "files",
            "/etc/coinslot/tls": "mesh",
        }
        wanted = {k: v for k, v in environment(service).items() if "_DATABASE_" in k}
        assert environment({"containers": [container]}) == wanted


async def test_network_policies_allow_the_calls_that_the_code_makes_and_no_others(stack):
    def peers(rules, side):
        return {
            peer["podSelector"]["matchLabels"]["app.kubernetes.io/component"]
            for rule in rules
            if rule.get("ports") == [{"port": 50051}]
            for peer in rule[side]
        }

    policies = {name: p["spec"] for name, p in of_kind(render({}), "NetworkPolicy").items()}
    calls = {name: set(host.peers._channels) for name, host in stack.hosts.items()}
    calls["console"] = set(registry.SERVICES)
    calls["gateway"] = {*registry.SERVICES, "console"}
    for name, callees in calls.items():
        assert peers(policies[name]["egress"], "to") == callees, name
        callers = {caller for caller in calls if name in calls[caller]}
        assert peers(policies[name]["ingress"], "from") & calls.keys() == callers, name
    assert policies[None]["policyTypes"] == ["Ingress", "Egress"]
    assert "ingress" not in policies[None]


def test_what_is_generated_from_the_settings_is_current():
    for path, text in reference.generated().items():
        assert path.read_text() == text, "Run `make reference`."


def test_every_setting_is_described():
    settings = [setting for listed in reference.by_process().values() for setting in listed]
    assert [setting.name for setting in settings if not setting.description] == []


def test_only_the_notifier_gets_the_egress_for_webhooks():
    rule = {"ports": [{"port": 8080}]}
    policies = of_kind(render({"networkPolicy": {"webhooks": [rule]}}), "NetworkPolicy")
    assert [name for name, p in policies.items() if rule in p["spec"]["egress"]] == ["notifier"]


def test_only_the_components_that_call_backends_get_their_keys_and_their_egress():
    rule = {"ports": [{"port": 8080}]}
    objects = render({"secrets": {"backends": "gpu-keys"}, "networkPolicy": {"backends": [rule]}})
    policies = of_kind(objects, "NetworkPolicy")
    keys = [{"secretRef": {"name": "gpu-keys"}}]
    with_egress = {name for name, p in policies.items() if rule in p["spec"]["egress"]}
    with_keys = {
        n for n, pod in pods(objects).items() if pod["containers"][0].get("envFrom") == keys
    }
    assert with_egress == with_keys
    assert with_keys == {"session-proxy", "media-jobs"}


def test_only_billing_gets_google_plays_key_and_settings():
    key = "COINSLOT_PLAY_SERVICE_ACCOUNT_FILE"
    values = {"secrets": {"play": "play-key"}, "settings": {key: "/etc/coinslot/play/key.json"}}
    all_pods = pods(render(values))
    assert [name for name, pod in all_pods.items() if "play" in str(pod)] == ["billing-ledger"]
    pod = all_pods["billing-ledger"]
    [container] = pod["containers"]
    assert {"name": "play", "secret": {"secretName": "play-key", "defaultMode": 288}} in pod[
        "volumes"
    ]
    assert "/etc/coinslot/play" in [mount["mountPath"] for mount in container["volumeMounts"]]
    assert key in [variable["name"] for variable in container["env"]]
