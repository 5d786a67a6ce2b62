"""Saves what changed in accounts, in one statement however many there are.

Spending changes few columns of a grant or a charge, so only those are sent. A row that is new, or
that changed in any other way, is sent whole.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import fields
from datetime import datetime
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import UUID

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.dialects.postgresql import Insert

from coinslot.billing_ledger.ledger import tables
from coinslot.billing_ledger.ledger.arrays import (
    Parameters,
    arrays,
    insert_arrays,
    insert_json,
    update_arrays,
)
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey, Balance
from coinslot.billing_ledger.ledger.rules.charges import Charge
from coinslot.billing_ledger.ledger.rules.errors import NoSuch
from coinslot.billing_ledger.ledger.rules.grants import Grant
from coinslot.billing_ledger.ledger.rules.journal import Entry
from coinslot.chassis.db.database import Transaction

# What spending changes. A charge's earmarks change too, and are handled apart.
_SPENT = {
    Grant: ("id", "free_milli"),
    Charge: ("id", "expires_at", "charged_milli", "owed_milli", "ended", "used_milli", "sequence"),
}
_OTHER = {
    kind: [field.name for field in fields(kind) if field.name not in (*spent, "earmarks")]
    for kind, spent in _SPENT.items()
}
_GET_SPENT = {kind: attrgetter(*names) for kind, names in _SPENT.items()}
_GET_OTHER = {kind: attrgetter(*names) for kind, names in _OTHER.items()}
_GET_ALL = {kind: attrgetter(*kind.__slots__) for kind in (Grant, Charge, Entry, Balance)}
# The columns of the writes that take arrays.
_COLUMNS = {
    "spent_charges": (*_SPENT[Charge], "earmarks"),
    "spent_grants": _SPENT[Grant],
    "entries": ("user_id", "unit", "created_at", *Entry.__slots__),
    "balances": ("user_id", *Balance.__slots__),
}


def _upsert(table: sa.Table) -> Insert:
    statement = insert_json(table)
    new = statement.excluded
    return statement.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={c.name: new[c.name] for c in table.c if not (c.primary_key or c.server_default)},
        where=(table.c.user_id == new.user_id) & (table.c.unit == new.unit),
    )


_WRITES: dict[str, sa.Insert | sa.Update] = {
    "charges": _upsert(tables.charges).returning(tables.charges.c.id),
    "grants": _upsert(tables.grants),
    "spent_charges": update_arrays(tables.charges, _COLUMNS["spent_charges"], "spent_charges"),
    "spent_grants": update_arrays(tables.grants, _COLUMNS["spent_grants"], "spent_grants"),
    "entries": insert_arrays(tables.journal, _COLUMNS["entries"], "entries"),
    "balances": update_arrays(tables.accounts, _COLUMNS["balances"], "balances"),
}

# A row's values that spending changes, its earmarks, and its other values.
Snapshot = tuple[tuple[Any, ...], object, tuple[Any, ...]]


class Loaded(NamedTuple):
    account: Account
    # Each grant and charge as it is stored, by its id.
    stored: dict[UUID, Snapshot]


def snapshot(part: Grant | Charge) -> Snapshot:
    # A copy, because the rules change earmarks in place.
    earmarks = dict(part.earmarks) if isinstance(part, Charge) else None
    return _GET_SPENT[type(part)](part), earmarks, _GET_OTHER[type(part)](part)


async def save(tx: Transaction, now: datetime, loaded: Iterable[Loaded]) -> None:
    rows = _rows_by_write(now, loaded)
    parameters: Parameters = {}
    for name, values in rows.items():
        if name in _COLUMNS:
            parameters |= arrays(_COLUMNS[name], values, name)
        else:
            parameters[name] = to_json(values).decode()
    saved = await tx.execute(_writing(*(name for name in _WRITES if name in rows)), parameters)
    if "charges" in rows:
        # Callers choose a meter's id, and the upsert skips one that is another account's.
        for taken in {row["id"] for row in rows["charges"]}.difference(saved.scalars()):
            raise NoSuch("meter", taken)


def _rows_by_write(now: datetime, loaded: Iterable[Loaded]) -> dict[str, list[Any]]:
    rows = defaultdict[str, list[Any]](list)
    for account, stored in loaded:
        key = account.key
        for table, parts in (("charges", account.charges), ("grants", account.grants)):
            for part_id, part in parts.items():
                before, after = stored.get(part_id), snapshot(part)
                if before is None or before[2] != after[2]:
                    rows[table].append(_whole_row(key, part))
                elif before != after:
                    earmarks = (_earmarks_text(part),) if isinstance(part, Charge) else ()
                    rows[f"spent_{table}"].append(after[0] + earmarks)
        for entry in account.entries:
            rows["entries"].append((*key, now, *_GET_ALL[Entry](entry)))
        rows["balances"].append((key.user_id, *_GET_ALL[Balance](account.balance())))
    return rows


@cache
def _writing(first: str, *others: str) -> sa.Executable:
    """One statement that makes these writes, and returns what the first one returns."""
    return _WRITES[first].add_cte(*(_WRITES[name].cte() for name in others))


def _whole_row(key: AccountKey, part: Any) -> dict[str, object]:
    values = zip(part.__slots__, _GET_ALL[type(part)](part), strict=True)
    row = dict(values, user_id=key.user_id, unit=key.unit)
    return row | {"earmarks": _earmarks(part)} if isinstance(part, Charge) else row


def _earmarks(charge: Charge) -> list[dict[str, object]]:
    return [
        {"grant_id": str(lot.grant_id), "cycle": lot.cycle, "amount_milli": amount_milli}
        for lot, amount_milli in charge.earmarks.items()
    ]


def _earmarks_text(charge: Charge) -> str:
    return to_json(_earmarks(charge)).decode()
