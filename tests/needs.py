"""Which services a test's `stack` starts.

Each one costs a start and a stop, and runs its background work whenever the clock moves.
"""

from pathlib import Path

from coinslot.chassis import registry

# A sign-in enrols the user and grants the welcome credit.
SIGN_IN = ("auth", "entitlement", "billing-ledger")

# By folder or file below `tests/`. The nearest entry counts.
_BY_PATH = {
    ".": registry.SERVICES,
    "auth": (*SIGN_IN, "notifier"),
    "auth/test_apple.py": (*SIGN_IN, "notifier", "session-proxy"),
    "auth/test_sign_ins.py": registry.SERVICES,
    "billing_ledger": SIGN_IN,
    "billing_ledger/invoices": (*SIGN_IN, "notifier", "session-proxy"),
    "billing_ledger/payments": (*SIGN_IN, "notifier"),
    "billing_ledger/payments/stripe/test_webhook.py": (*SIGN_IN, "notifier", "session-proxy"),
    "billing_ledger/test_against_model.py": ("auth", "billing-ledger"),
    "clients": (*SIGN_IN, "notifier"),
    "entitlement": (*SIGN_IN, "notifier"),
    "entitlement/test_usage.py": (*SIGN_IN, "notifier", "session-proxy"),
    "media_worker/remote": (*SIGN_IN, "media-worker"),
    "notifier": (*SIGN_IN, "notifier", "session-proxy"),
    "server_api": SIGN_IN,
    "session_proxy": (*SIGN_IN, "session-proxy"),
}


def services_of(test):
    """Those that its `services` mark names, or else those of its path."""
    if mark := test.get_closest_marker("services"):
        return mark.args
    path = test.path.relative_to(Path(__file__).parent)
    return next(_BY_PATH[str(p)] for p in (path, *path.parents) if str(p) in _BY_PATH)
