"""Caps the credit of sandbox purchases, which cost their buyer nothing and buy real GPU time.

A purchase over the cap still succeeds, so that a store's reviewer sees it work. It gives what is
left of the cap, which may be nothing.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import persons
from coinslot.billing_ledger.payments.records import Goods, Provider
from coinslot.billing_ledger.payments.tables import sandbox_credit
from coinslot.catalog import Catalog, milli
from coinslot.catalog.products import Product
from coinslot.chassis.db.database import Transaction, advisory_lock


class SandboxCredit:
    def __init__(self, catalog: Catalog, multiple: float) -> None:
        """In each unit, a person's cap is `multiple` times the most that one product gives."""
        self._catalog = catalog
        self._cap = Counter[str]()
        for product in catalog.products.values():
            given = self._given_by(product, 1)
            self._cap |= Counter({unit: round(multiple * each) for unit, each in given.items()})

    async def allot(
        self,
        tx: Transaction,
        provider: Provider,
        key: str,
        user_id: UUID,
        name: str,
        quantity: int,
        *,
        renewal: bool = False,
    ) -> Mapping[str, int]:
        """Count a new purchase or period against the cap, and return what it may give by unit.

        A renewal gets all or nothing, because a part would replace what is left with less.
        """
        accounts = await persons.accounts_of(tx, user_id) or {user_id}
        await advisory_lock(tx, f"sandbox_credit:{min(accounts)}")
        theirs = sa.select(sandbox_credit.c.credits).where(sandbox_credit.c.user_id.in_(accounts))
        had = sum(map(Counter[str], await tx.scalars(theirs)), Counter[str]())
        wanted = self._given_by(self._catalog.products[name], quantity)
        left = self._cap - had
        allotted = {} if renewal and not wanted <= left else dict(wanted & left)
        row = {"provider": provider, "key": key, "user_id": user_id, "credits": allotted}
        await tx.execute(sandbox_credit.insert(), row)
        return allotted

    async def allotted(
        self, tx: Transaction, provider: Provider, keys: Collection[str]
    ) -> dict[str, Mapping[str, int]]:
        query = sa.select(sandbox_credit.c.key, sandbox_credit.c.credits).where(
            sandbox_credit.c.provider == provider, sandbox_credit.c.key.in_(keys)
        )
        return dict(tuple(row) for row in await tx.execute(query))

    def _given_by(self, product: Product, quantity: int) -> Counter[str]:
        """A pack's credit, and one period of a tier's allowances."""
        allowances = self._catalog.tiers[product.tier].allowances if product.tier else {}
        given = Counter({unit: milli(amount) for unit, amount in allowances.items()})
        return given + Counter(Goods.of(product, quantity).credits)
