"""The inputs of a form, and the filters of a page."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from coinslot.console.ui.cells import words


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    kind: Literal["text", "search", "url", "number", "date", "lines", "checkbox", "hidden"] = "text"
    required: bool = False
    hint: str = ""
    default: str = ""
    # Labels by value. With these it is a menu in a form, and a row of links among filters.
    choices: Mapping[str, str] = field(default_factory=dict)
    # The filters that this one's choices take the place of.
    instead_of: tuple[str, ...] = ()


def one_of(name: str, *values: str) -> Field:
    """A filter for all, or for one of `values`."""
    return Field(name, words(name), choices={"": "All"} | {value: words(value) for value in values})


REASON = Field(
    "reason",
    "Reason",
    required=True,
    hint="For the audit log, which is kept for ever. Leave personal data out.",
)
TIER_REASON = Field(
    "reason",
    "Counts as",
    hint="Only a tier that is paid for brings its place in the queue.",
    choices={"admin": "A gift", "enterprise_contract": "Paid, by contract"},
)
LAST_DAY = Field("expires_at", "Last day", "date", hint="Leave it empty for no end.")
