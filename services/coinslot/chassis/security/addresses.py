"""Where a given URL may lead: to public addresses, and to the networks that an operator adds."""

import contextlib
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from urllib.parse import urlsplit

from coinslot.chassis.errors import Invalid

Networks = Sequence[IPv4Network | IPv6Network]

_NAT64 = IPv6Network("64:ff9b::/96")
_GLOBAL_UNICAST = IPv6Network("2000::/3")
# Some releases of Python take these for public. The second is Azure's agent on every host.
_SPECIAL = (IPv4Network("192.0.0.0/24"), IPv4Network("168.63.129.16/32"))


class AddressRefused(Invalid):
    code = "ADDRESS_REFUSED"


def is_allowed(address: str, networks: Networks = ()) -> bool:
    """False for a host name: only the address that a name resolves to can be judged."""
    try:
        ip = ip_address(address)
    except ValueError:
        return False
    if isinstance(ip, IPv6Address):
        translated = IPv4Address(int(ip) & 0xFFFFFFFF) if ip in _NAT64 else None
        ip = ip.ipv4_mapped or ip.sixtofour or translated or ip
    if any(ip in network for network in networks):
        return True
    if isinstance(ip, IPv6Address):
        return ip.is_global and ip in _GLOBAL_UNICAST
    return ip.is_global and not ip.is_multicast and not any(ip in net for net in _SPECIAL)


def is_listed(host: str, hosts: Sequence[str]) -> bool:
    """A listed host brings its subdomains, and `*` is any host."""
    name = f".{host.lower().rstrip('.')}"
    return any(entry == "*" or name.endswith(f".{entry.lower().strip('*.')}") for entry in hosts)


def host_of(url: str, name: str) -> str:
    """The host of a web address that was given in the field `name`."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        plain = url.isprintable() and not {" ", "\\"} & set(url) and "@" not in parts.netloc
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts.hostname.encode("idna").decode()
    raise Invalid(f"{name} must be an http or https URL, with no password in it.", field=name)


def check_literal(host: str, name: str, networks: Networks) -> None:
    """Refuse early a host that is plainly private. Each connection must still be checked."""
    with contextlib.suppress(OSError):
        # Also the old spellings, such as 0x7f.1.
        host = socket.inet_ntoa(socket.inet_aton(host))
    meant = ["127.0.0.1", "::1"] if is_listed(host, ["localhost"]) else [host]
    with contextlib.suppress(ValueError):
        if not any(is_allowed(str(ip_address(address)), networks) for address in meant):
            raise AddressRefused(f"{name} must not be a private address.", field=name)
