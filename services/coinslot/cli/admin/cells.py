"""Numbers and dates as spreadsheets write them. A cell with two readings is refused."""

import calendar
import contextlib
import re
from datetime import UTC, date, datetime, time
from decimal import Decimal
from enum import StrEnum


class BadCell(ValueError):
    """The message completes a sentence that starts with the cell's text."""


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


_MARKS = {DecimalMark.POINT: (".", ","), DecimalMark.COMMA: (",", ".")}
_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
} | {"sept": 9}
_DATE = re.compile(
    r"(\d{1,4}|[a-z]+)([-/., ]+)(\d{1,2}|[a-z]+)[-/., ]+(\d{1,4})\.?(?:[t, ]+(\d\d?:.*))?"
)
_TIME = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(?:z|utc|gmt)? ?([-+][\d:]+)?")
# Spreadsheets write a smaller number in full, unless they are asked not to.
_ROUNDED_FROM = 10**11
_END_OF_DAY = time(23, 59, 59, tzinfo=UTC)


def number(text: str, mark: DecimalMark | None = None) -> Decimal:
    readings = {_number(text, *_MARKS[each]) for each in ([mark] if mark else DecimalMark)}
    found = sorted(reading for reading in readings if reading is not None)
    if len(found) > 1:
        raise BadCell(
            f"is ambiguous: it could be {found[1]} or {found[0]}."
            " Say which mark is decimal, with --decimal point or --decimal comma"
        )
    if found:
        return found[0]
    if is_scientific(text):
        if (value := Decimal(text.replace(",", "."))) < _ROUNDED_FROM:
            return value
        raise BadCell("was rounded by the spreadsheet. Format its column as text")
    raise BadCell(f"is not a number with a decimal {mark}" if mark else "is not a number")


def is_scientific(text: str) -> bool:
    """As in `1.08E+20`, which is how a spreadsheet shortens a long number."""
    return bool(re.fullmatch(r"\d([.,]\d+)?E[-+]\d{1,3}", text, re.IGNORECASE))


def _number(text: str, decimal: str, thousands: str) -> Decimal | None:
    # Groups of two before the last are Indian.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}\s'\u2019]\d{{2,3}})*[{thousands}\s'\u2019]\d{{3}}"
    match = re.fullmatch(rf"([-+\u2212]?)({grouped}|\d*)(?:[{decimal}](\d*))?", text)
    if not match or not (match[2] or match[3]):
        return None
    value = Decimal(re.sub(r"\D", "", match[2]) + "." + (match[3] or ""))
    return value if match[1] in ("", "+") else -value


def end_time(text: str, order: DateOrder | None = None) -> datetime:
    """When something ends. A date alone lasts through that day, and the default zone is UTC."""
    match = _DATE.fullmatch(" ".join(text.lower().split()))
    days = sorted(_days([match[1], match[3], match[4]], match[2], order)) if match else []
    if not (match and days):
        raise BadCell("is not a date. Write it like 2027-01-31")
    if len(days) > 1:
        raise BadCell(
            f"is ambiguous: it could be {' or '.join(map(str, days))}."
            " Say which, with --date-order dmy, mdy or ymd"
        )
    return datetime.combine(days[0], _time(match[5]) if match[5] else _END_OF_DAY)


def _days(parts: list[str], separator: str, order: DateOrder | None) -> set[date]:
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = [DateOrder.YMD]
    elif parts[0] in _MONTHS:
        orders = [DateOrder.MDY]
    elif order and parts[1] not in _MONTHS:
        orders = [order]
    # Wherever dates have dots, or a month's name in the middle, the day comes first.
    elif separator.strip() == "." or parts[1] in _MONTHS:
        orders = [DateOrder.DMY]
    else:
        orders = list(DateOrder)
    found = set()
    for each in orders:
        named = dict(zip(each, parts, strict=True))
        with contextlib.suppress(ValueError):
            year = int(named["y"]) + (2000 if len(named["y"]) == 2 else 0)
            if 1970 <= year <= 9999:
                found.add(date(year, _MONTHS.get(named["m"]) or int(named["m"]), int(named["d"])))
    return found


def _time(text: str) -> time:
    if match := _TIME.fullmatch(text):
        hour = int(match[1]) % 12 + 12 * (match[3] == "pm") if match[3] else int(match[1])
        with contextlib.suppress(ValueError):
            return time.fromisoformat(f"{hour:02}{match[2]}{match[4] or 'Z'}")
    raise BadCell("has a time that can't be read. Write it like 2027-01-31 09:30+01:00")
