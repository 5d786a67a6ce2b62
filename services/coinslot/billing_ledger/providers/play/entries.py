"""Google Play's inbox entries. Their kinds are stored, so never rename one."""

from datetime import datetime

from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.providers.play.facts import Token, digest

READ = "google.purchase"
ACKNOWLEDGE = "google.acknowledgement"
CANCEL = "google.cancellation"


def acknowledgement(token: Token) -> NewEntry:
    return NewEntry(
        f"google:acknowledge:{digest(token.token)}", ACKNOWLEDGE, "granted", token.cue()
    )


def cancellation(token: Token) -> NewEntry:
    key = f"google:cancel:{digest(token.token)}:{token.user_id}"
    return NewEntry(key, CANCEL, "user_deleted", token.cue())


def read_at(token: Token, moment: datetime) -> NewEntry:
    key = f"google:{digest(token.token)}:{moment.timestamp():.0f}"
    return NewEntry(key, READ, "period_begins", token.cue())
