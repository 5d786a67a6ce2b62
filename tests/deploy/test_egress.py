"""The chart's egress follows what is configured. `make interop` covers the URLs in Secrets."""

import json

import kubernetes_validate
import pytest

from tests.deploy.catalogs import CORE, TASK
from tests.deploy.chart import merged, of_kind, open_ports, render

BACKEND = """
[backends.photo]
kind = "http"
url = "http://photo"  # Was http://photo:9000.
unit = "credits"
routes."POST /upscale".per_call = 4
"""
OIDC = {"corp": {"issuer": "https://id.example.com:8443/realms/a:1", "client_ids": ["app"]}}
CONFIGURED = {
    "catalog": CORE + TASK + BACKEND,
    "otel": {"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "http://jaeger:14318/v1/traces"},
    "settings": {
        "COINSLOT_APP_STORE_BUNDLE_ID": "com.example.app",
        "COINSLOT_LND_URL": " HTTPS://[fd00::1]:8080/ ",
        "COINSLOT_MAIL_FROM": "hello@example.com",
        "COINSLOT_OIDC_PROVIDERS": json.dumps(OIDC),
        "COINSLOT_GPU_URL": "http://user:1234@gpu:8001",
        "COINSLOT_S3_URL": "http://minio:9000",
        "COINSLOT_TRANSCRIPTION_URL": "http://whisper:8178/v1",
        "COINSLOT_IMPORT_HOSTS": "*",
        "COINSLOT_WEBHOOK_NETWORKS": "10.1.0.0/16, fd00::2",
        "COINSLOT_ALLOWED_NETWORKS": "10.2.0.7",
        # Nothing in the release calls these.
        "COINSLOT_PUBLIC_URL": "https://api.example.com:7001",
        "COINSLOT_S3_PUBLIC_URL": "https://files.example.com:7002",
        "COINSLOT_TASK_CALLBACK_URL": "http://coinslot:7003",
        "COINSLOT_STRIPE_RETURN_URLS": "https://example.com:7004",
    },
}


@pytest.fixture(scope="module")
def usual():
    return open_ports(render({}))


def networks(objects):
    found = {
        name: {
            peer["ipBlock"]["cidr"]
            for rule in policy["spec"]["egress"]
            for peer in rule.get("to", [])
            if "ipBlock" in peer
        }
        for name, policy in of_kind(objects, "NetworkPolicy").items()
    }
    return {name: blocks for name, blocks in found.items() if blocks}


def test_with_nothing_configured_only_the_listed_ports_are_open(usual):
    assert usual["gateway"] == {4317, 4318}
    assert usual["entitlement"] == {4317, 4318, 5432, 4222}
    for name in ("auth", "billing-ledger", "session-proxy", "notifier", "media-jobs"):
        assert usual[name] == usual["entitlement"] | {443, 465, 587}


def test_each_configured_server_is_opened_to_the_components_that_call_it(usual):
    objects = render(CONFIGURED)
    collector = 14318
    assert {name: ports - usual[name] for name, ports in open_ports(objects).items()} == {
        None: set(),
        "migrate": set(),
        "gateway": {collector},
        "console": {collector},
        "entitlement": {collector},
        "auth": {collector, 8443},
        "billing-ledger": {collector, 80, 8080},
        "session-proxy": {collector, 80, 8001},
        "notifier": {collector, 25, 2465, 2525, 2587},
        "media-worker": {collector, 9000, 8178},
        "media-jobs": {collector, 9000, 8178, 5000, 80},
    }
    assert networks(objects) == {
        "notifier": {"10.1.0.0/16", "fd00::2/128", "10.2.0.7/32"},
        "media-jobs": {"10.2.0.7/32"},
    }
    for policy in of_kind(objects, "NetworkPolicy").values():
        kubernetes_validate.validate(policy, "1.33", strict=True)


@pytest.mark.parametrize("off", ["Off", False])
def test_port_80_stays_shut_without_apples_online_checks(off):
    values = merged(CONFIGURED, {"settings": {"COINSLOT_APP_STORE_ONLINE_CHECKS": off}})
    assert 80 not in open_ports(render(values))["billing-ledger"]


def test_a_list_that_the_operator_narrowed_or_emptied_is_not_widened():
    proxy = [{"to": [{"ipBlock": {"cidr": "10.9.0.0/24"}}]}]
    objects = render(CONFIGURED | {"networkPolicy": {"outside": proxy, "collector": []}})
    assert set().union(*open_ports(objects).values()) == {53, 5432, 4222}
    assert set().union(*networks(objects).values()) == {"10.9.0.0/24"}

    objects = render(CONFIGURED | {"networkPolicy": {"backends": proxy, "webhooks": proxy}})
    assert 5000 not in open_ports(objects)["media-jobs"]
    assert networks(objects)["notifier"] == {"10.9.0.0/24"}


def test_an_upgrade_that_reuses_the_released_values_needs_none_of_the_new_ones():
    """With `--reuse-values`, Helm takes even the defaults from the old chart. None removes one."""
    absent = {
        "secrets": {"backends": None, "play": None},
        "components": {"console": None},
        "networkPolicy": {"webhooks": None, "backends": None},
    }
    assert open_ports(render(CONFIGURED | absent)) == open_ports(render(CONFIGURED))
