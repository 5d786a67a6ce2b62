"""Takes back credit that was given by mistake."""

from datetime import datetime
from uuid import UUID

from coinslot.billing_ledger.ledger import operations, store
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules.account import AccountKey, Balance
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.errors import Conflict, Invalid


async def take_back(
    tx: Transaction,
    now: datetime,
    key: AccountKey,
    grant_id: UUID,
    amount_milli: int | None,
    *,
    spent_too: bool,
) -> tuple[int, Balance]:
    """The mistake was not the user's, so by default what they have spent or held stays theirs."""
    async with store.account(tx, now, key, Needs(grant_ids=[grant_id])) as account:
        grant = account.grants[grant_id]
    if grant.kind.periodic:
        raise Conflict("This grant renews. An allowance goes with the tier that gives it.")
    # A store's refund sets the total taken from its grant, and would undo this.
    if grant.reason in ("purchase", "sandbox_purchase"):
        raise Conflict("This credit was bought. Refund the purchase at its store.")
    taken_milli = 0
    if grant.clawback_id:
        async with store.account(tx, now, key, Needs(charge_ids=[grant.clawback_id])) as account:
            taken_milli = account.charges[grant.clawback_id].net_milli
    most_milli = grant.amount_milli - taken_milli
    if not spent_too:
        most_milli = min(most_milli, grant.free_milli)
    if amount_milli is None:
        amount_milli = most_milli
    if amount_milli > most_milli:
        raise Invalid(
            f"amount must be at most the {most_milli / 1000:.15g} that is left.", field="amount"
        )
    total_milli = taken_milli + amount_milli
    balance = await operations.claw_back(
        tx, now, key.user_id, grant_id, total_milli, "admin_take_back"
    )
    return amount_milli, balance
