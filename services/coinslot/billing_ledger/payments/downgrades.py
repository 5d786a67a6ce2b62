"""Whether a plan change may take effect now.

A store gives money back for the time left, whatever was used. So a user who has spent a dear
plan's allowance must keep paying for that plan until its period ends.
"""

from datetime import datetime

from coinslot.billing_ledger.ledger import allowances
from coinslot.billing_ledger.ledger.rules.allowances import EarlierAmount, prorated_milli
from coinslot.billing_ledger.payments.records import EarlierTier, PaidTier
from coinslot.catalog import Catalog, milli
from coinslot.chassis.db.database import Transaction


async def use_fits(
    tx: Transaction, catalog: Catalog, now: datetime, paid: PaidTier, tier: str, *, restarts: bool
) -> bool:
    """Whether the use so far is within what would be paid for after a change to `tier` now.

    `restarts` says that the change begins a whole new period, as a change of interval does.
    """
    history = [*paid.earlier_tiers, EarlierTier(paid.tier, now)]
    for unit, grant in await allowances.of_user(tx, now, paid.user_id):
        if grant.reference != str(paid.id) or not grant.paid_through:
            continue
        earlier = [EarlierAmount(_amount(catalog, one.tier, unit), one.until) for one in history]
        new_milli = _amount(catalog, tier, unit)
        if new_milli >= earlier[-1].amount_milli:
            continue
        if restarts:
            paid_for_milli = prorated_milli(grant, now, earlier, 0) + new_milli
        else:
            paid_for_milli = prorated_milli(grant, now, earlier, new_milli)
        if grant.taken_milli > paid_for_milli:
            return False
    return True


def _amount(catalog: Catalog, tier: str, unit: str) -> int:
    allowed = catalog.tiers[tier].allowances.get(unit) if tier in catalog.tiers else None
    return milli(allowed) if allowed else 0
