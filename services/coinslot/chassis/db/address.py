"""Reads a database URL as libpq would, where asyncpg alone would not."""

import ssl
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlencode

from coinslot.chassis.registry import SCHEMA_PREFIX_PARAMETER

# libpq knows these; asyncpg would send them to the server as settings, which refuses them.
_LIBPQ_ONLY = ("channel_binding", "connect_timeout", "gssencmode", "keepalives")


@dataclass(frozen=True, repr=False)
class Address:
    # A URL for asyncpg for each host, so that each can have a time limit of its own.
    hosts: list[str]
    schema_prefix: str

    @classmethod
    def parse(cls, url: str) -> "Address":
        address, _, query = url.partition("://")[2].partition("?")
        options = {name: v for name, v in parse_qsl(query) if not name.startswith(_LIBPQ_ONLY)}
        prefix = options.pop(SCHEMA_PREFIX_PARAMETER, "")
        if options.get("sslrootcert") == "system":
            # Anyone can get a certificate from a public authority, so the name must be checked.
            options |= {"sslrootcert": _system_authorities(), "sslmode": "verify-full"}
        authority, slash, database = address.partition("/")
        user, at, hosts = authority.rpartition("@")
        return cls(
            [
                f"postgresql://{user}{at}{host}{slash}{database}?{urlencode(options | listed)}"
                for host in hosts.split(",")
                for listed in ([{}] if host else _hosts_in_query(options))
            ],
            prefix,
        )


def _hosts_in_query(options: dict[str, str]) -> list[dict[str, str]]:
    """`?host=a,b&port=5432,5433`. One port stands for every host."""
    if "," not in options.get("host", ""):
        return [{}]
    hosts, ports = options["host"].split(","), options.get("port", "").split(",")
    if len(ports) != len(hosts):
        return [{"host": host} for host in hosts]
    return [{"host": host, "port": port} for host, port in zip(hosts, ports, strict=True)]


def _system_authorities() -> str:
    import certifi

    return ssl.get_default_verify_paths().cafile or certifi.where()
