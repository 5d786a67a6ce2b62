"""The address rule: as pure functions, and in the HTTP client against a site on loopback."""

from ipaddress import ip_network

import pytest

from coinslot.chassis.errors import Invalid
from coinslot.chassis.http import HttpClient
from coinslot.chassis.security.addresses import (
    AddressRefused,
    check_literal,
    host_of,
    is_allowed,
    is_listed,
)
from tests.fakes import websites

PRIVATE = """
    127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.0.7 100.64.0.1 192.0.0.9 198.18.0.1
    224.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fd00::1 fec0::1 ff0e::1 ::ffff:10.0.0.1
    ::10.0.0.1 64:ff9b::a00:1 2002:a00:1:: 2001::1 example.com
"""


def test_only_public_addresses_and_the_operators_networks_are_allowed():
    assert [address for address in PRIVATE.split() if is_allowed(address)] == []
    for address in ("93.184.216.34", "2606:2800:220:1::1", "::ffff:93.184.216.34"):
        assert is_allowed(address)
    office = [ip_network("10.1.0.0/16")]
    assert is_allowed("::ffff:10.1.2.3", office)
    assert not is_allowed("10.2.0.1", office)


def test_a_listed_host_brings_its_subdomains_and_no_lookalike():
    for host in ("video.example", "WWW.Video.Example."):
        assert is_listed(host, ["video.example"])
    for host in ("myvideo.example", "video.example.other.test", "example"):
        assert not is_listed(host, ["video.example"])


def test_a_url_that_is_not_plain_http_or_spells_a_private_address_is_refused():
    for url in (
        *("file:///notes", "ftp://a.example", "https://", "http://[::1", "http://a.example:0"),
        *("https://a.example@b.example", "https://a.example\\.b.example", "https://a.example/\n"),
        *("http://2130706433", "http://0x7f.1", "http://[::ffff:10.0.0.1]", "http://LocalHost."),
    ):
        with pytest.raises(Invalid, match=r"^url must"):
            check_literal(host_of(url, "url"), "url", [])
    assert host_of("HTTPS://Bücher.example:8443/a?b", "url") == "xn--bcher-kva.example"


async def test_the_client_judges_the_address_that_a_name_resolves_to():
    async with websites.serving() as site:
        by_name = site.origin.replace("127.0.0.1", "localhost")
        async with HttpClient("A site", 5, allowed_networks=[]) as client:
            for url in (site.origin, by_name):
                with pytest.raises(AddressRefused):
                    await client.request("GET", url)
        assert site.visits == []
        async with HttpClient("A site", 5, allowed_networks=[ip_network("127.0.0.1")]) as client:
            assert (await client.request("GET", by_name)).status == 404
