"""Stripe's pages send a user only to places that the operator has listed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from coinslot.chassis.errors import Invalid

_PLACEHOLDER = "{CHECKOUT_SESSION_ID}"


@dataclass(frozen=True)
class ReturnUrls:
    allowed: Sequence[str]

    def check(self, typed: str, field: str) -> str:
        url = typed.strip() or self.allowed[0]
        if not any(_is_under(url, base) for base in self.allowed):
            raise Invalid(f"{field} must be under one of COINSLOT_STRIPE_RETURN_URLS.", field=field)
        # Stripe takes only ASCII.
        return re.sub(r"[^!-~]+", lambda match: quote(match[0]), url)


def with_session_id(url: str) -> str:
    if _PLACEHOLDER in url:
        return url
    address, mark, fragment = url.partition("#")
    return f"{address}{'&' if '?' in address else '?'}session_id={_PLACEHOLDER}{mark}{fragment}"


def _is_under(url: str, base: str) -> bool:
    # A browser reads a backslash as a slash, drops tabs and line ends, and follows "..".
    if "\\" in url or not url.isprintable():
        return False
    try:
        asked, listed = urlsplit(url), urlsplit(base)
    except ValueError:
        return False
    steps, first_steps = unquote(asked.path).split("/"), unquote(listed.path).rstrip("/").split("/")
    return (
        (asked.scheme, asked.netloc.lower()) == (listed.scheme, listed.netloc.lower())
        and steps[: len(first_steps)] == first_steps
        and ".." not in steps
    )
