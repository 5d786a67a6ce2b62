"""What a person typed, into a form or into a page's filters."""

import math
from datetime import date, datetime, time, timedelta, tzinfo
from urllib.parse import parse_qsl
from zoneinfo import ZoneInfo, available_timezones

from google.protobuf.timestamp_pb2 import Timestamp

from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.wire import timestamp

_MAX_WHOLE = 10**9


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower().replace(" ", "_"):
                return ZoneInfo(known)
    raise Invalid("The time zone must be a name such as Europe/Berlin or UTC.", field="zone")


class Inputs:
    """Each reader gives an empty text, None or 0 for a field that was left empty."""

    def __init__(self, encoded: str) -> None:
        self.typed = dict(parse_qsl(encoded))

    def __getitem__(self, name: str) -> str:
        return self.typed.get(name, "").replace("\r\n", "\n").strip()

    def words(self, name: str) -> list[str]:
        return self[name].replace(",", " ").split()

    def number(self, name: str) -> float | None:
        if not self[name]:
            return None
        try:
            number = float(self[name])
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise Invalid("Give a number, such as 250 or 2.5.", field=name)
        return number

    def whole(self, name: str) -> int:
        number = self.number(name) or 0
        if not (number == int(number) and 0 <= number <= _MAX_WHOLE):
            raise Invalid(f"Give a whole number from 0 to {_MAX_WHOLE:,}.", field=name)
        return int(number)

    def day(self, name: str) -> date | None:
        if not self[name]:
            return None
        try:
            day = date.fromisoformat(self[name])
        except ValueError:
            day = date.min
        if not 2000 <= day.year < 9000:
            raise Invalid("Give a day such as 2027-01-31, from the year 2000 on.", field=name)
        return day

    def start_of(self, name: str, zone: tzinfo, later: timedelta = timedelta()) -> Timestamp | None:
        day = self.day(name)
        return timestamp(datetime.combine(day + later, time(), zone)) if day else None

    def end_of(self, name: str, zone: tzinfo) -> Timestamp | None:
        return self.start_of(name, zone, timedelta(days=1))
