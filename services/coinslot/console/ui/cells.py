"""The smallest parts of a page: what one cell of a table, or one fact, can hold."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Literal, TypeAlias

from google.protobuf.json_format import MessageToDict
from google.protobuf.struct_pb2 import Struct
from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.catalog.products import minor_units

Tone = Literal["", "good", "warn", "bad"]
Kind = Literal["text", "number", "time", "badge", "code", "json", "note", "button", "submit"]

_TONES: dict[Tone, str] = {
    "good": "active approved completed delivered done healthy ok on paid running succeeded",
    "warn": "open partly_refunded past_due pending queued refunded unanswered unknown warming",
    "bad": "disabled down failed failing parked refused suspended",
}
_STORES = {"apple": "App Store", "google": "Google Play", "revenuecat": "RevenueCat"}


@dataclass
class Cell:
    text: str
    kind: Kind = "text"
    href: str = ""
    tone: Tone = ""
    # What a number counts.
    unit: str = ""
    # A time in full, as ISO 8601 has it.
    exact: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.unit}".strip()


Value: TypeAlias = "Cell | str | int | Timestamp | Sequence[Value] | None"

UNKNOWN = Cell("unknown", "note")


def cells_of(value: Value, zone: tzinfo) -> list[Cell]:
    """None, an empty text and an unset time give no cell."""
    if isinstance(value, Cell):
        return [value]
    if isinstance(value, str):
        return [Cell(value)] if value else []
    if isinstance(value, int):
        return [amount(value)]
    if isinstance(value, Timestamp):
        return [time(value, zone)] if value.seconds else []
    return [cell for part in value or () for cell in cells_of(part, zone)]


def time(stamp: Timestamp, zone: tzinfo) -> Cell:
    when = stamp.ToDatetime(UTC).astimezone(zone)
    name = when.tzname() or ""
    # Many zones have no abbreviation, and call themselves +03.
    shown = f"{when.day} {when:%b %Y, %H:%M} {name if name.isalpha() else f'UTC{name}'}"
    return Cell(shown, "time", exact=when.isoformat(timespec="seconds"))


def amount(number: float | None, unit: str = "", tone: Tone = "") -> Cell:
    if number is None:
        return UNKNOWN
    text = f"{number:z,.3f}".rstrip("0").removesuffix(".")
    return Cell(text, "number", tone=tone, unit=unit)


def change(number: float, unit: str = "") -> Cell:
    """An amount with its sign."""
    text = amount(number).text
    return Cell(f"+{text}" if number > 0 else text, "number", unit=unit)


def money(number: float | None, currency: str) -> Cell:
    if number is None or not currency:
        return UNKNOWN
    decimals = len(str(minor_units(currency.lower()))) - 1
    # The cost of a few calls is less than a cent, and must not look like none.
    text = f"{number:,.{decimals}f}"
    if number and not float(text.replace(",", "")):
        text = f"{number:.6f}".rstrip("0")
    return Cell(text, "number", unit=currency.upper())


def duration(seconds: float) -> Cell:
    return amount(round(seconds * 1000), "ms") if seconds < 1 else amount(round(seconds, 1), "s")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def words(name: str) -> str:
    """`past_due` as `Past due`."""
    return sentence(name.replace("_", " "))


def store(provider: str) -> str:
    return _STORES.get(provider) or words(provider)


def badge(state: str, tone: Tone | None = None) -> Cell:
    usual = (tone for tone, states in _TONES.items() if state.lower() in states.split())
    return Cell(words(state.lower()), "badge", tone=next(usual, "") if tone is None else tone)


def link(text: str, href: str) -> Cell:
    return Cell(text, href=href)


def code(text: str) -> Cell | None:
    return Cell(text, "code") if text else None


def note(text: str) -> Cell | None:
    return Cell(text, "note") if text else None


def document(fields: Struct) -> Cell | None:
    text = json.dumps(MessageToDict(fields), indent=2, ensure_ascii=False, sort_keys=True)
    return Cell(text, "json") if fields.fields else None


def button(text: str, href: str, tone: Tone = "") -> Cell:
    """Opens a page or a form."""
    return Cell(text, "button", href, tone)


def submit(text: str, href: str) -> Cell:
    """Sends a form that has nothing to fill in, in one click."""
    return Cell(text, "submit", href)
