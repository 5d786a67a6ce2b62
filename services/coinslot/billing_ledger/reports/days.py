"""A range of days in a time zone, as a request names it."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cache, cached_property
from typing import Self
from zoneinfo import ZoneInfo, available_timezones

from coinslot.chassis.errors import Invalid

MAX_DAYS = 3660
DEFAULT_DAYS = 30
# Since long before the first of these years, every zone's offset is a whole number of quarter
# hours, which is the shortest span that the journal is summed over.
_YEARS = range(2000, 3000)
_DAY = re.compile(r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)", re.ASCII)


@dataclass(frozen=True)
class Days:
    first: date
    count: int
    zone: ZoneInfo

    @classmethod
    def of(cls, first_day: str, last_day: str, time_zone: str, now: datetime) -> Self:
        zone = _zone(time_zone)
        last = _day(last_day, "last_day") or now.astimezone(zone).date()
        first = _day(first_day, "first_day") or last - timedelta(DEFAULT_DAYS - 1)
        count = (last - first).days + 1
        if count < 1:
            raise Invalid(f"first_day must not be after the last day, {last}.", field="first_day")
        if count > MAX_DAYS:
            raise Invalid(f"A report covers at most {MAX_DAYS:,} days.", field="first_day")
        return cls(first, count, zone)

    @property
    def previous(self) -> "Days":
        return Days(self.first - timedelta(self.count), self.count, self.zone)

    @property
    def names(self) -> list[str]:
        return [str(self.first + timedelta(n)) for n in range(self.count)]

    @cached_property
    def midnights(self) -> list[datetime]:
        """The start of each day, and then the end of the last."""
        dates = (self.first + timedelta(n) for n in range(self.count + 1))
        return [datetime.combine(day, time(), self.zone).astimezone(UTC) for day in dates]

    @property
    def start(self) -> datetime:
        return self.midnights[0]

    @property
    def end(self) -> datetime:
        return self.midnights[-1]


def _day(text: str, field: str) -> date | None:
    if not text.strip():
        return None
    parts = _DAY.fullmatch(text.strip())
    try:
        day = date(*map(int, parts.groups())) if parts else None
    except ValueError:
        day = None
    if day is None or day.year not in _YEARS:
        raise Invalid(f"{field} must be a day like 2027-01-31, from 2000 to 2999.", field=field)
    return day


def _zone(text: str) -> ZoneInfo:
    name = _zone_names().get("_".join(text.lower().split()) or "utc")
    if name is None:
        raise Invalid("time_zone must be a name like Europe/Berlin, or UTC.", field="time_zone")
    return ZoneInfo(name)


@cache
def _zone_names() -> dict[str, str]:
    # `localtime` is whatever zone the server happens to be in.
    return {name.lower(): name for name in available_timezones() - {"localtime"}}
