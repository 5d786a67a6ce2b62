"""Each mistake in setting Google Play up is named, by the service's start or by `doctor`."""

import json

import pytest

from coinslot.billing_ledger.checks import checks
from coinslot.billing_ledger.providers.registry import ProviderSettings
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import load
from tests.fakes.play.server import ADDRESS, error, submit
from tests.stack import refusal


@pytest.fixture
def settings():
    return {}


async def doctor(play, **changes):
    play.clock = Clock()
    [check] = checks(load(ProviderSettings, **play.settings | changes))
    return await check.run()


async def test_doctor_reads_from_google_with_the_key_however_it_was_saved(play):
    key = play.key_file.read_text()
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        play.key_file.write_text(key, encoding)
        assert await doctor(play) == f"{ADDRESS} may read the purchases of com.example.jam"


async def test_doctor_names_each_mistake_and_never_quotes_the_key(play, tmp_path):
    async def fault(**changes):
        with pytest.raises(SetupError) as raised:
            await doctor(play, **changes)
        assert "PRIVATE KEY" not in str(raised.value)
        return str(raised.value)

    async def not_invited(_request, handler):
        return error(401, "permissionDenied")

    assert "need both" in await fault(play_service_account_file=None)
    assert "COINSLOT_PLAY_PACKAGE_NAME" in await fault(play_package_name="com.example/../x")
    assert "no app named" in await fault(play_package_name="com.example.other")
    assert "No such file" in await fault(play_service_account_file=tmp_path / "missing.json")
    play.faults.append(not_invited)
    assert "invite it in Play Console" in await fault()
    key = json.loads(play.key_file.read_text())
    play.key_file.write_text(json.dumps(key | {"client_email": "deleted@example.com"}))
    assert "refuses the key" in await fault()
    cut_short = key | {"private_key": key["private_key"][:200]}
    for text in ("", key["private_key"], '{"installed": {}}', json.dumps(cut_short)):
        play.key_file.write_text(text)
        assert "not the JSON key" in await fault()


async def test_without_its_settings_the_routes_say_what_to_set(stack):
    user = await stack.sign_in()
    for reply in (
        await submit(user, "pack", "token"),
        await stack.http.post("/api/v1/google/notifications", json={}),
    ):
        assert "COINSLOT_PLAY_PACKAGE_NAME" in refusal(reply, 503, "PAYMENTS_NOT_CONFIGURED")
