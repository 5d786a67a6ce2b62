"""What the worker asks of the child that downloads."""

from dataclasses import dataclass

from coinslot.chassis.security.addresses import Networks


@dataclass(frozen=True)
class DownloadRequest:
    url: str
    max_bytes: int
    max_seconds: int
    hosts: list[str]
    networks: Networks
