"""Tells an SMTP refusal of one mail from a refusal of us: our sender, login, quota or address.

Servers refuse us at any step, and with the codes that they use for a bad recipient. Amazon SES says
554 after DATA, and Postfix says 550 or 554 at RCPT. A dropped mail is gone, and a kept one costs
only some retries, so a refusal is final only if it plainly is about the recipient or the content.
"""

import re

from aiosmtplib import SMTPDataError, SMTPRecipientRefused, SMTPResponseException

_ENHANCED_CODE = re.compile(r"#?5\.(\d+\.\d+)\b")
# RFC 3463's subject and detail: an unknown, malformed, moved, closed or full mailbox.
_BAD_RECIPIENT = re.compile(r"1\.([1-46]|10)|2\.[12]|6\.7")
# Too large, or in a form that the server can't take.
_BAD_CONTENT = re.compile(r"2\.3|3\.4|6\.\d+")
# "Other" codes, which don't say whose fault it is. 5.1.0 is used for senders and recipients alike.
_UNDEFINED = ("0.0", "1.0")

_ABOUT_US = re.compile(
    r"sender|\bfrom\b|relay|auth|verif|log ?in|denied|block|listed|spam|polic|limit|quota|suspend"
)
_NO_SUCH_MAILBOX = (501, 550, 551, 553)
_TOO_LARGE = 552


def is_final(refusal: SMTPResponseException, recipient: str) -> bool:
    """Whether this mail would be refused again, whatever the operator fixed."""
    at_recipient = isinstance(refusal, SMTPRecipientRefused)
    if refusal.code < 500 or not (at_recipient or isinstance(refusal, SMTPDataError)):
        return False
    text = refusal.message.lower()
    if (enhanced := _ENHANCED_CODE.match(text)) and enhanced[1] not in _UNDEFINED:
        # After DATA, a "full mailbox" can be the sender's own.
        about_recipient = at_recipient or enhanced[1].startswith("1.")
        return bool(
            _BAD_CONTENT.fullmatch(enhanced[1])
            or (about_recipient and _BAD_RECIPIENT.fullmatch(enhanced[1]))
        )
    # The address is left out, because it may hold any word.
    words = text.replace(recipient.lower(), "")
    if _ABOUT_US.search(words):
        return False
    if at_recipient:
        return refusal.code in _NO_SUCH_MAILBOX
    return refusal.code == _TOO_LARGE or (refusal.code in _NO_SUCH_MAILBOX and words != text)
