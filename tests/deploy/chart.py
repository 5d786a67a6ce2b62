"""The chart, through Helm's own engine."""

from pathlib import Path

import helm_python as helm
import yaml

CHART = Path(__file__).parents[2] / "charts" / "coinslot"

LEAST = {
    "image": {"repository": "example.com/coinslot"},
    "secrets": {name: name for name in ("keys", "database", "nats", "storage", "providers")},
    "settings": {
        "COINSLOT_GPU_URL": "https://gpu.example.com",
        "COINSLOT_S3_URL": "https://s3.example.com",
        "COINSLOT_S3_BUCKET": "media",
        "COINSLOT_S3_ACCESS_KEY_ID": "id",
    },
}


def merged(base, changes):
    nested = {k: merged(base[k], v) for k, v in changes.items() if isinstance(base.get(k), dict)}
    return base | changes | nested


def render(changes, name="shop", **options):
    """The release's objects, with `changes` over the least values that the chart accepts."""
    with helm.Chart.load(CHART) as chart:
        files = chart.render(merged(LEAST, changes), name=name, namespace="apps", **options)
    texts = [text for path, text in files.items() if path.endswith(".yaml")]
    return [found for text in texts for found in yaml.load_all(text, yaml.CSafeLoader) if found]


def of_kind(objects, kind):
    """By component."""
    return {
        found["metadata"]["labels"].get("app.kubernetes.io/component"): found
        for found in objects
        if found["kind"] == kind
    }


def pods(objects):
    owners = of_kind(objects, "Deployment") | of_kind(objects, "Job")
    return {name: owner["spec"]["template"]["spec"] for name, owner in owners.items()}


def open_ports(objects):
    """By component, the ports that it may call at any address."""
    return {
        name: {
            port["port"]
            for rule in policy["spec"]["egress"]
            if "to" not in rule
            for port in rule["ports"]
        }
        for name, policy in of_kind(objects, "NetworkPolicy").items()
    }


def containers(pod):
    return [*pod.get("initContainers", []), *pod["containers"]]


def environment(pod):
    variables = [variable for c in containers(pod) for variable in c.get("env", [])]
    return {v["name"]: v.get("value") or v["valueFrom"]["secretKeyRef"] for v in variables}
