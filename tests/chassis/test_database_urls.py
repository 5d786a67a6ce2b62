from urllib.parse import parse_qs, urlsplit

import pytest

from coinslot.chassis.db.address import Address


@pytest.mark.parametrize(
    ("url", "hosts"),
    [
        ("postgres://db", ["db?"]),
        ("postgres://u:p%2C@a:1,[::1]:2/x?y=z", ["u:p%2C@a:1/x?y=z", "u:p%2C@[::1]:2/x?y=z"]),
        ("postgres:///x?host=a,b&port=1,2", ["/x?host=a&port=1", "/x?host=b&port=2"]),
        ("postgres:///x?host=a,b&port=1", ["/x?host=a&port=1", "/x?host=b&port=1"]),
        ("postgres://u@/x?host=/run/pg&keepalives=1", ["u@/x?host=%2Frun%2Fpg"]),
    ],
)
def test_each_host_gets_a_url_of_its_own(url, hosts):
    assert Address.parse(url).hosts == [f"postgresql://{host}" for host in hosts]


@pytest.mark.parametrize("mode", ["", "&sslmode=require", "&sslmode=verify-full"])
def test_the_systems_authorities_are_used_with_a_check_of_the_name(mode, tmp_path, monkeypatch):
    (bundle := tmp_path / "authorities.pem").touch()
    monkeypatch.setenv("SSL_CERT_FILE", str(bundle))
    [url] = Address.parse(f"postgres://db/x?sslrootcert=system{mode}").hosts
    options = parse_qs(urlsplit(url).query)
    assert options == {"sslrootcert": [str(bundle)], "sslmode": ["verify-full"]}
