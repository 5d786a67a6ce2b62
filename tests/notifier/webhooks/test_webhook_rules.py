import base64
from datetime import UTC, datetime, timedelta

import pytest

from coinslot.chassis.errors import Invalid
from coinslot.notifier.webhooks import retries
from coinslot.notifier.webhooks.payloads import types_matching
from coinslot.notifier.webhooks.sender import signed_headers

NOW = datetime.fromtimestamp(1_800_000_000, UTC)


def test_the_signature_is_that_of_a_bare_hmac():
    secret = "whsec_" + base64.b64encode(bytes(range(32))).decode()
    headers = signed_headers("msg_1", NOW, '{"type":"credit.low"}', [secret])
    assert headers["webhook-signature"] == "v1,wTonN4WIiRY7rrnffJ51V4AxAQo1sWmwMyRk5K85Vm4="
    assert headers["webhook-timestamp"] == "1800000000"


def test_retries_start_within_seconds_are_never_over_an_hour_apart_and_last_a_day():
    times = [NOW]
    while following := retries.next_attempt_at(len(times), NOW, times[-1]):
        assert following - times[-1] <= timedelta(hours=1)
        times.append(following)
    assert times[1] - NOW <= timedelta(seconds=5)
    assert timedelta(hours=24) <= times[-1] - NOW <= timedelta(hours=25)
    assert len(times) < 45


def test_retry_after_is_heeded_in_either_form_and_within_bounds():
    waits = {"120": 120, " 90 ": 90, "Fri, 15 Jan 2027 08:10:00 GMT": 600, "9" * 400: 3600}
    waits |= dict.fromkeys(["", "soon", "-5", "nan", "-inf", "Thu, 01 Jan 1970 00:00:00 GMT"], 5)
    for header, seconds in waits.items():
        assert retries.pause_until(429, header, NOW) == NOW + timedelta(seconds=seconds), header
    assert retries.pause_until(500, "120", NOW) is None


def test_types_are_named_singly_by_family_or_in_a_list():
    chosen = types_matching([" Credit.* ", "job.ended,user.created", "credit.low"])
    assert chosen == ["user.created", "credit.low", "credit.exhausted", "job.ended"]
    with pytest.raises(Invalid, match=r"types has user\.made, which is none of user\.created"):
        types_matching(["user.made"])
