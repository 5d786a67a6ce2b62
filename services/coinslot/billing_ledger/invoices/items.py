"""Writes the items that activities and renewals call for."""

from collections.abc import Collection, Sequence
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.invoices import rules
from coinslot.billing_ledger.invoices.store import among
from coinslot.billing_ledger.invoices.tables import items
from coinslot.billing_ledger.resources.store import Activity
from coinslot.billing_ledger.resources.tables import activities, customers
from coinslot.catalog.products import charge_step
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import Columns, fetch_all, from_row

BATCH = 200

_UNBILLED = sa.select(activities.c.position).where(~activities.c.billed)
_DESCRIPTIONS = {"provided": "{}, rest of the period", "plan_changed": "Change of plan to {}"}

# The last activity strictly before a period sets its charge. One that is exactly on the boundary
# is prorated over the whole period instead.
_RENEW = sa.text(
    """
    INSERT INTO invoice_items
        (user_id, kind, description, amount_minor, currency, starts_at, ends_at, resource_id)
    SELECT r.user_id, 'renewal', a.label, a.rate_minor, r.currency, p.starts_at, p.ends_at, r.id
    FROM unnest(
        CAST(:users AS uuid[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])
    ) AS p (user_id, starts_at, ends_at),
    LATERAL (SELECT * FROM resources WHERE user_id = p.user_id ORDER BY position) r,
    LATERAL (
        SELECT label, rate_minor FROM activities
        WHERE resource_id = r.id AND occurred_at < p.starts_at ORDER BY version DESC LIMIT 1
    ) a
    WHERE a.rate_minor > 0
    """
)


async def reconcile_batch(tx: Transaction) -> int:
    """Bill some activities that nobody else is billing, and say how many."""
    return await _bill(tx, _UNBILLED.limit(BATCH).with_for_update(key_share=True, skip_locked=True))


async def reconcile_customers(tx: Transaction, user_ids: Collection[UUID]) -> None:
    """Bill all these customers' activities, waiting for any that another replica is billing."""
    theirs = _UNBILLED.where(among(activities.c.user_id, user_ids))
    await _bill(tx, theirs.with_for_update(key_share=True))


async def renew(tx: Transaction, periods: Sequence[tuple[object, ...]]) -> None:
    """Charge for periods, each given as its customer, its start and its end."""
    users, starts, ends = map(list, zip(*periods, strict=True))
    await tx.execute(_RENEW, {"users": users, "starts": starts, "ends": ends})


async def _bill(tx: Transaction, chosen: sa.Select[int]) -> int:
    claim = (
        activities.update()
        .where(activities.c.position == sa.any_(sa.func.array(chosen.scalar_subquery())))
        .where(customers.c.user_id == activities.c.user_id)
        .values(billed=True)
        .returning(activities, customers.c.anchored_at, customers.c.currency)
    )
    claimed = await fetch_all(tx, _item_for, claim)
    if rows := [item for item in claimed if item["amount_minor"]]:
        await tx.execute(items.insert(), rows)
    return len(claimed)


def _item_for(row: Columns) -> dict[str, object]:
    """The values of an activity's item. The row also has its customer's anchor and currency."""
    activity = from_row(Activity, row)
    change = activity.rate_minor - activity.rate_before_minor
    proration = rules.prorate(
        change, row["anchored_at"], activity.occurred_at, charge_step(row["currency"])
    )
    return proration._asdict() | {
        "user_id": activity.user_id,
        "kind": "proration",
        "description": _DESCRIPTIONS.get(activity.kind, "{}, unused time").format(activity.label),
        "currency": row["currency"],
        "starts_at": activity.occurred_at,
        "resource_id": activity.resource_id,
        "activity": activity.position,
    }
