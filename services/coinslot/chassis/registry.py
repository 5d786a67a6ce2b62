"""The services, by the name that `coinslot serve` takes."""

from pathlib import Path

SERVICES = ("auth", "billing-ledger", "entitlement", "session-proxy", "media-worker", "notifier")
# Services that also run a worker role, from their `worker/app.py`. No route leads to a worker.
WITH_WORKERS = ("media-worker",)
# In a proto option, it stands for each of them.
EVERY = "*"
# The parameter of a database URL that holds what goes before the name of a service's schema.
SCHEMA_PREFIX_PARAMETER = "coinslot_schema_prefix"


def package_of(service: str) -> str:
    return f"coinslot.{service.replace('-', '_')}"


def folder_of(service: str) -> Path:
    return Path(__file__).parent.parent / service.replace("-", "_")
