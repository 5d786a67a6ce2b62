import pytest

from coinslot.auth.settings import Settings
from coinslot.chassis import settings
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import credentials

REQUIRED = {
    "database_url": "postgres://db",
    "nats_url": "nats://bus",
    "secret_key": "k" * 32,
    "service_key": credentials.generate(),
    "service_public_keys": {},
}


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("OIDC_PROVIDERS", "acme=hunter2", "must be JSON"),
        ("OIDC_PROVIDERS", '{"acme": {"issuer": "https://hunter2"}}', "acme.client_ids"),
        ("OIDC_PROVIDERS", '{"acme": {"issuer": "hunter2", "client_ids": "a"}}', "acme.issuer"),
        ("APPLE_PRIVATE_KEY", "hunter2", ".p8"),
        ("APPLE_TEAM_ID", "hunter2", "COINSLOT_APPLE_PRIVATE_KEY"),
        ("GOOGLE_WEB_CLIENT_SECRET", "hunter2", "COINSLOT_REDIRECT_URIS"),
        ("REDIRECT_URIS", "hunter2", "absolute"),
        ("SUPABASE_URL", "hunter2.supabase.co", "https://"),
    ],
)
def test_a_bad_setting_is_named_and_not_quoted(monkeypatch, name, value, cause):
    monkeypatch.setenv(f"COINSLOT_{name}", value)
    with pytest.raises(SetupError, match=f"COINSLOT_{name}") as raised:
        settings.load(Settings, **REQUIRED)
    assert cause in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_lists_and_issuers_are_read_from_the_environment(monkeypatch):
    monkeypatch.setenv("COINSLOT_APPLE_CLIENT_IDS", " com.a, com.b,")
    issuers = '{"Acme": {"issuer": "https://id.example", "client_ids": ["a"]}}'
    monkeypatch.setenv("COINSLOT_OIDC_PROVIDERS", issuers)
    loaded = settings.load(Settings, **REQUIRED)
    assert loaded.apple_client_ids == ["com.a", "com.b"]
    assert loaded.oidc_providers["acme"].client_ids == ["a"]
