import pytest

from coinslot.chassis import settings
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import credentials
from coinslot.session_proxy.settings import Settings

SOUND = {
    "database_url": "postgres://db/coinslot",
    "nats_url": "nats://nats",
    "service_key": credentials.generate(),
    "service_public_keys": {},
    "gpu_url": "https://gpu.example",
    "gpu_api_key": "hush",
}


def test_a_key_may_be_pasted_with_its_line_end():
    loaded = settings.load(Settings, **SOUND | {"gpu_api_key": "hush\r\n"})
    assert loaded.gpu_api_key.get_secret_value() == "hush"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gpu_url", "gpu.example"),
        ("gpu_api_key", "hush\nhush"),
        ("gpu_modal_key", "hush"),
        ("gpu_max_sessions", 0),
        ("billing_tick_seconds", "nan"),
        ("grace_seconds", -1),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_quoted(name, value):
    with pytest.raises(SetupError, match=f"COINSLOT_{name.upper()}") as error:
        settings.load(Settings, **SOUND | {name: value})
    assert "hush" not in str(error.value)
