"""The services, by the name that `coinslot serve` takes."""

from pathlib import Path

SERVICES = ("auth", "billing-ledger", "entitlement", "session-proxy", "notifier")
# In a proto option, it stands for each of them.
EVERY = "*"


def package_of(service: str) -> str:
    return f"coinslot.{service.replace('-', '_')}"


def folder_of(service: str) -> Path:
    return Path(__file__).parent.parent / service.replace("-", "_")
