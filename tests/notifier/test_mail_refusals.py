"""Which SMTP refusals erase a mail. The replies are in the styles of well-known servers."""

import pytest
from aiosmtplib import SMTPDataError, SMTPRecipientRefused, SMTPSenderRefused

from coinslot.notifier.mail.refusals import is_final

TO = "Ada@privaterelay.appleid.com"


def refusal(reply):
    step, code, text = reply.split(" ", 2)
    if step == "DATA":
        return SMTPDataError(int(code), text)
    return {"MAIL": SMTPSenderRefused, "RCPT": SMTPRecipientRefused}[step](int(code), text, TO)


@pytest.mark.parametrize(
    "reply",
    [
        "DATA 554 Message rejected: Email address is not verified. It failed: hi@example.com",
        f"DATA 554 Message rejected: Email address is not verified. It failed: {TO}",
        "DATA 554 Access denied: this user may not send",
        "DATA 554 Message rejected: Sending paused for this account.",
        "DATA 550 The from address does not match a verified Sender Identity",
        "DATA 550 5.4.5 Daily user sending limit exceeded",
        "DATA 554 5.2.252 SendAsDenied",
        "DATA 554 5.2.2 mailbox full",
        "DATA 550 No",
        f"RCPT 554 5.7.1 <{TO}>: Relay access denied",
        f"RCPT 554 5.7.1 <{TO}>: Recipient address rejected: Access denied",
        "RCPT 553 5.7.1 <hi@example.com>: Sender address rejected: not owned by user",
        "RCPT 550 5.1.0 <hi@example.com>: Sender address rejected: User unknown",
        "RCPT 550 5.1.8 Bad outbound sender",
        "RCPT 550 Sender verify failed",
        "RCPT 550 relay not permitted",
        "RCPT 530 Must issue STARTTLS first",
        "RCPT 450 4.1.1 No such user yet",
        "MAIL 550 5.1.1 No such user",
    ],
)
def test_a_refusal_of_us_or_an_unclear_one_keeps_the_mail(reply):
    assert not is_final(refusal(reply), TO)


@pytest.mark.parametrize(
    "reply",
    [
        f"RCPT 550 5.1.1 <{TO}>: Recipient address rejected: User unknown in relay recipient table",
        "RCPT 556 5.1.10 The domain takes no mail",
        "RCPT 550 5.2.1 The account is disabled",
        "RCPT 552 5.2.2 Over quota",
        "RCPT 550 5.1.0 Requested action not taken: mailbox unavailable",
        "RCPT 550 5.0.0 Unknown user",
        f"RCPT 550 <{TO.lower()}> is unknown",
        "RCPT 501 Invalid RCPT TO address provided",
        f"DATA 550 No {TO} here",
        "DATA 550 5.1.1 No such user",
        "DATA 552 5.3.4 Message size exceeds fixed limit",
        "DATA 552 Message is too long.",
        "DATA 554 5.6.0 Malformed content",
    ],
)
def test_a_refusal_of_the_recipient_or_the_content_is_final(reply):
    assert is_final(refusal(reply), TO)
