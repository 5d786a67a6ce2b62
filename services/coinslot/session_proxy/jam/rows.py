"""A session as a row, and back."""

from collections.abc import Iterable
from typing import Any, cast

from asyncpg import Record

from coinslot.chassis.db.records import Columns, from_row
from coinslot.session_proxy.jam.rules.credit import Credit
from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import (
    BackendContact,
    CloseReason,
    QueueEntry,
    ReservedTime,
    Session,
    State,
    WarmupProgress,
)
from coinslot.session_proxy.jam.rules.spans import Span

_PARTS: dict[str, Any] = {
    "queue": QueueEntry,
    "credit": Credit,
    "warmup": WarmupProgress,
    "reserved": ReservedTime,
    "contact": BackendContact,
}
_OWN_COLUMNS = [name for name in Session.__slots__ if name not in (*_PARTS, "meter")]


def row_of(session: Session) -> dict[str, object]:
    row = _fields(session, _OWN_COLUMNS) | _meter_columns(session.meter)
    for name, part in _PARTS.items():
        row |= _fields(getattr(session, name), part.__slots__)
    del row["position"]
    return row


def changed_columns(before: Session, after: Session) -> dict[str, object]:
    """A rule replaces only the parts that it changes, so the others need no comparing."""
    changed = _changed_fields(before, after, _OWN_COLUMNS)
    for name, part in _PARTS.items():
        if (old := getattr(before, name)) is not (new := getattr(after, name)):
            changed |= _changed_fields(old, new, part.__slots__)
    if after.meter is not before.meter:
        was = _meter_columns(before.meter)
        changed |= {
            name: v for name, v in _meter_columns(after.meter).items() if v != was.get(name)
        }
    return changed


def session_of(row: Columns | Record) -> Session:
    values = {name: row[name] for name in _OWN_COLUMNS}
    values["state"] = State(row["state"])
    values["close_reason"] = row["close_reason"] and CloseReason(row["close_reason"])
    for name, part in _PARTS.items():
        values[name] = from_row(part, cast(Columns, row))
    if row["start_us"] is not None:
        outages = tuple(map(Span, row["outages"][::2], row["outages"][1::2]))
        run = Run(
            row["start_us"],
            row["activity_us"],
            row["active_at"],
            row["scaledown_window"],
            row["jam_running"],
        )
        values["meter"] = Meter(run, row["carried_us"], outages, row["replacements"])
    return Session(**values)


def _fields(record: object, names: Iterable[str]) -> dict[str, object]:
    return {name: getattr(record, name) for name in names}


def _changed_fields(before: object, after: object, names: Iterable[str]) -> dict[str, object]:
    return {name: v for name in names if (v := getattr(after, name)) != getattr(before, name)}


def _meter_columns(meter: Meter | None) -> dict[str, object]:
    if meter is None:
        return {}
    return {
        "carried_us": meter.carried_us,
        "outages": [moment for span in meter.outages for moment in span],
        "replacements": meter.replacements,
        "start_us": meter.run.start_us,
        "activity_us": meter.run.activity_us,
        "active_at": meter.run.active_at,
        "scaledown_window": meter.run.window,
        "jam_running": meter.run.jam_running,
    }
