"""What other services hear of a purchase. A repeated report changes nothing, and so sends none."""

from collections.abc import Iterator

from coinslot.api.payments.v1.events_pb2 import PurchaseChanged
from coinslot.billing_ledger.payments.records import Purchase, Reversal


def between(was: Purchase | None, purchase: Purchase) -> Iterator[PurchaseChanged]:
    # A free trial's invoice is paid, and yet nothing was bought.
    bought = purchase.amount_milli or purchase.goods.credits or purchase.goods.tier
    if not (purchase.paid and bought):
        return
    if was and was.paid:
        before = was.reversal
    else:
        before = Reversal()
        yield _event(purchase, PurchaseChanged.CHANGE_PAID, before)
    after = purchase.reversal
    if more := after.part * before.whole - before.part * after.whole:
        refunded, undone = PurchaseChanged.CHANGE_REFUNDED, PurchaseChanged.CHANGE_REFUND_REVERSED
        yield _event(purchase, refunded if more > 0 else undone, after)


def _event(
    purchase: Purchase, change: PurchaseChanged.Change.ValueType, reversal: Reversal
) -> PurchaseChanged:
    return PurchaseChanged(
        change=change,
        purchase_id=str(purchase.id),
        user_id=str(purchase.user_id),
        provider=purchase.provider,
        receipt_id=purchase.key,
        product=purchase.product,
        quantity=purchase.quantity,
        credits_milli=purchase.goods.credits,
        tier=purchase.goods.tier or "",
        amount_milli=purchase.amount_milli,
        currency=purchase.currency,
        sandbox=purchase.sandbox,
        refunded_milli=reversal.of(purchase.amount_milli),
        fully_refunded=reversal.total,
    )
