import pytest

from coinslot.chassis import registry, settings
from coinslot.chassis.errors import SetupError
from coinslot.chassis.host import find_service
from tests.processes import coinslot


async def test_production_is_the_default_and_names_each_missing_secret():
    status, output = await coinslot("serve", "auth")
    assert (status, output.count("\n")) == (1, 1)
    for name in ("DATABASE_URL", "NATS_URL", "SERVICE_KEY", "SECRET_KEY"):
        assert f"COINSLOT_{name} is not set" in output
    assert not settings.Settings().development


def test_a_bad_value_is_named_and_never_quoted(monkeypatch):
    for name in ("DATABASE_URL", "SERVICE_KEY", "SERVICE_PUBLIC_KEYS", "DRAIN_SECONDS", "MODE"):
        monkeypatch.setenv(f"COINSLOT_{name}", "hunter2")
    with pytest.raises(SetupError) as refused:
        settings.load(settings.ServiceSettings)
    assert str(refused.value).count("COINSLOT_") == 6
    assert "hunter2" not in str(refused.value)


def test_case_spaces_and_empty_values_are_forgiven(monkeypatch):
    monkeypatch.setenv("COINSLOT_MODE", " Development\r\n")
    monkeypatch.setenv("COINSLOT_LOG_LEVEL", "")
    monkeypatch.setenv("COINSLOT_ADDRESSES", " auth = localhost:1 ,")
    monkeypatch.setenv("COINSLOT_DATABASE_URL", " postgres://localhost/db\n")
    values = settings.load(settings.DatabaseSettings)
    assert (values.mode, values.log_level) == ("development", "info")
    assert values.address_of("auth") == "localhost:1"
    assert values.database_url.get_secret_value() == "postgres://localhost/db"


async def test_the_printed_secrets_are_ones_that_a_service_accepts(monkeypatch):
    _, output = await coinslot("secrets")
    for line in output.splitlines():
        if line.startswith("COINSLOT_"):
            monkeypatch.setenv(*line.replace("KEY_AUTH=", "KEY=").split("=", 1))
    urls = {"database_url": "postgres://localhost/db", "nats_url": "nats://localhost"}
    values = settings.load(find_service("auth").settings, **urls)
    assert set(values.service_public_keys) == {*registry.SERVICES, "operator"}
