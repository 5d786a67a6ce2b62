"""Recognises a sale that was first heard from the other source, the store or RevenueCat.

The two name one sale differently. Apple keys a period by an id that RevenueCat doesn't pass on,
and RevenueCat's customer record doesn't say which subscription a period belongs to.
"""

from datetime import timedelta

from coinslot.billing_ledger.payments.paid_tiers import PaidTiers
from coinslot.billing_ledger.payments.records import Provider
from coinslot.billing_ledger.payments.sales.facts import Sale
from coinslot.billing_ledger.payments.sales.tables import SaleTables
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import Unavailable

# RevenueCat's customer record has whole seconds.
_SAME_MOMENT = timedelta(seconds=1)


async def lock(
    tx: Transaction, provider: Provider, tables: SaleTables, tiers: PaidTiers, sale: Sale
) -> tuple[Sale, dict[str, Sale]]:
    """Lock a sale's subscription. Returns the sale under its stored ids, and the stored sales."""
    await advisory_lock(tx, f"transaction:{provider}:{sale.transaction_key}")
    known = await tables.find(tx, sale)
    original_id = (known or sale).original_id
    await advisory_lock(tx, f"{provider}:{original_id}")
    related = await tables.related(tx, original_id)
    if known and known.key not in related:
        raise Unavailable("The subscription was renamed meanwhile.")
    guessed = all(one.original_id_guessed for one in related.values())
    if guessed and not sale.original_id_guessed and original_id != sale.original_id:
        await advisory_lock(tx, f"{provider}:{sale.original_id}")
        await tiers.rename(tx, provider, original_id, sale.original_id)
        original_id = sale.original_id
        for one in related.values():
            one.original_id = original_id
            await tables.save(tx, one)
        related = await tables.related(tx, original_id)
    known = known or next((one for one in related.values() if _same_period(one, sale)), None)
    ids = {"key": (known or sale).key, "original_id": original_id}
    return sale.model_copy(update=ids), related


def _same_period(one: Sale, other: Sale) -> bool:
    """Apple can show one period under several transaction ids."""
    if not (one.expires_at and other.expires_at and (one.relayed or other.relayed)):
        return False
    same_start = abs(one.purchased_at - other.purchased_at) < _SAME_MOMENT
    return same_start and one.product_id == other.product_id
