"""`verify` checks the ledger against its journal, and `rebuild` restores the cache from it.

The sums here are SQL, and share no code with the rules whose results they check.
"""

# ruff: noqa: S608 (the SQL is put together from this module's own constants)

from collections.abc import Mapping
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.billing_ledger.ledger import locks, tables
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.chassis.db.database import Database, Transaction

MAX_EXAMPLES = 5

# What each cached row should say. PostgreSQL computes only the parts that a statement uses, and
# pushes a condition on `user_id` down into them.
_TRUTH = """
WITH earmarks AS NOT MATERIALIZED (
    SELECT c.user_id, c.unit, c.id AS charge_id, c.ended, c.expires_at, e.*
    FROM charges c,
        jsonb_to_recordset(c.earmarks) AS e (grant_id uuid, cycle int, amount_milli bigint)
    WHERE c.in_play
), true_grants AS NOT MATERIALIZED (
    SELECT user_id, id, sum(change) AS free_milli
    FROM (
        SELECT user_id, id, 0 AS change FROM grants
        UNION ALL
        SELECT user_id, grant_id, CASE target WHEN 'grant' THEN 1 ELSE -1 END * amount_milli
        FROM journal WHERE grant_id IS NOT NULL
        UNION ALL
        SELECT user_id, grant_id, -amount_milli FROM earmarks
    ) changes
    GROUP BY user_id, id
), true_charges AS NOT MATERIALIZED (
    SELECT c.user_id, c.id,
        coalesce(sum(amount_milli) FILTER (WHERE target IN ('consumed', 'issued')), 0)
            AS charged_milli,
        coalesce(sum(amount_milli) FILTER (WHERE source IN ('consumed', 'issued')), 0)
            AS refunded_milli,
        coalesce(sum(amount_milli * ((source = 'debt')::int - (target = 'debt')::int)), 0)
            AS owed_milli,
        coalesce(sum(amount_milli * ((source = 'waived')::int - (target = 'waived')::int)), 0)
            AS waived_milli
    FROM charges c LEFT JOIN journal j ON j.charge_id = c.id
    GROUP BY c.user_id, c.id
), true_accounts AS NOT MATERIALIZED (
    SELECT user_id, unit,
        sum(free) AS available_milli, sum(held) AS held_milli, sum(owed) AS debt_milli,
        min(renews) AS resets_at, min(expires) AS expires_at,
        least(min(renews), min(expires), min(lapses)) AS due_at
    FROM (
        SELECT user_id, unit, free_milli, 0, 0,
            CASE WHEN amount_milli > 0 THEN renews_at END,
            CASE WHEN free_milli > 0 THEN expires_at END, NULL::timestamptz
        FROM grants WHERE in_play
        UNION ALL SELECT user_id, unit, 0, amount_milli, 0, NULL, NULL, expires_at FROM earmarks
        UNION ALL SELECT user_id, unit, 0, 0, owed_milli, NULL, NULL, NULL
        FROM charges WHERE in_play
        UNION ALL SELECT user_id, unit, 0, 0, 0, NULL, NULL, NULL FROM accounts
    ) parts (user_id, unit, free, held, owed, renews, expires, lapses)
    GROUP BY user_id, unit
)
"""


@dataclass(frozen=True)
class _Cache:
    """Columns of a table that can be recomputed."""

    table: str
    key: str
    columns: tuple[str, ...]

    def _of(self, row: str) -> str:
        return ", ".join(f"{row}.{column}" for column in self.columns)

    @property
    def _wrong(self) -> str:
        return (
            f"(c.user_id, c.{self.key}) = (t.user_id, t.{self.key})"
            f" AND ({self._of('c')}) IS DISTINCT FROM ({self._of('t')})"
        )

    @property
    def find(self) -> str:
        return (
            f"SELECT format('user %s, {self.key} %s: cached %s, should be %s',"
            f" c.user_id, c.{self.key}, ROW({self._of('c')}), ROW({self._of('t')}))"
            f" FROM {self.table} c JOIN true_{self.table} t ON {self._wrong}"
        )

    @property
    def owners(self) -> str:
        return f"SELECT c.user_id FROM {self.table} c JOIN true_{self.table} t ON {self._wrong}"

    @property
    def repair(self) -> str:
        return (
            f"UPDATE {self.table} c SET ({', '.join(self.columns)}) = ROW({self._of('t')})"
            f" FROM true_{self.table} t WHERE {self._wrong} AND c.user_id = :user_id"
            " AND c.unit = ANY(:units)"
        )


_GRANTS = _Cache("grants", "id", ("free_milli",))
_CHARGES = _Cache(
    "charges", "id", ("charged_milli", "refunded_milli", "owed_milli", "waived_milli")
)
_ACCOUNTS = _Cache(
    "accounts",
    "unit",
    ("available_milli", "held_milli", "debt_milli", "resets_at", "expires_at", "due_at"),
)

# Each query describes the rows that break its invariant.
INVARIANTS = {
    "the journal is append-only": """
        SELECT 'its trigger is missing or disabled' WHERE NOT EXISTS (
            SELECT FROM pg_trigger
            WHERE tgrelid = 'journal'::regclass AND tgname = 'append_only'
                AND tgenabled IN ('A', 'O')
        )
    """,
    "an entry joins two books that its kind allows": """
        SELECT format('entry %s: %s from %s to %s', id, kind, source, target) FROM journal
        WHERE (kind, source, target) NOT IN (VALUES
            ('grant', 'issued', 'grant'),
            ('usage', 'grant', 'consumed'), ('usage', 'debt', 'consumed'),
            ('refund', 'consumed', 'grant'), ('refund', 'consumed', 'debt'),
            ('usage', 'waived', 'consumed'), ('refund', 'consumed', 'waived'),
            ('reset', 'grant', 'lapsed'), ('reset', 'issued', 'grant'),
            ('expiry', 'grant', 'lapsed'), ('expiry', 'lapsed', 'grant'),
            ('clawback', 'grant', 'issued'), ('clawback', 'debt', 'issued'),
            ('clawback', 'issued', 'grant'), ('clawback', 'issued', 'debt'),
            ('repayment', 'grant', 'debt'),
            ('transfer', 'grant', 'transit'), ('transfer', 'transit', 'grant'),
            ('transfer', 'debt', 'transit')
        )
    """,
    "an entry stays within one account": """
        SELECT format('entry %s', j.id)
        FROM journal j
        LEFT JOIN grants g ON g.id = j.grant_id
        LEFT JOIN charges c ON c.id = j.charge_id
        WHERE (g.user_id, g.unit) <> (j.user_id, j.unit)
            OR (c.user_id, c.unit) <> (j.user_id, j.unit)
    """,
    "what leaves a merged guest reaches the account that they joined": """
        SELECT format('user %s, unit %s', coalesce(g.account_id, j.user_id), j.unit)
        FROM journal j LEFT JOIN guests g ON g.id = j.user_id
        WHERE j.kind = 'transfer'
        GROUP BY coalesce(g.account_id, j.user_id), j.unit
        HAVING sum(CASE target WHEN 'transit' THEN 1 ELSE -1 END * amount_milli) <> 0
    """,
    "a grant without periods is issued once, in full": """
        SELECT format('grant %s: issued %s of %s', g.id, sum(j.amount_milli), g.amount_milli)
        FROM grants g LEFT JOIN journal j ON j.grant_id = g.id
            AND (j.kind = 'grant' OR j.source = 'transit')
        WHERE g.period IS NULL
        GROUP BY g.id HAVING sum(j.amount_milli) IS DISTINCT FROM g.amount_milli
    """,
    "an allowance gives no more in a period than its amount, or than was already used": """
        SELECT format('grant %s', g.id)
        FROM grants g LEFT JOIN journal j ON (j.grant_id, j.cycle) = (g.id, g.cycle)
        WHERE g.allowance <> ''
        GROUP BY g.id
        HAVING least(g.free_milli, g.excess_milli) > 0 OR g.amount_milli + g.excess_milli <>
            g.carried_milli +
            coalesce(sum(j.amount_milli * ((source = 'issued')::int - (target = 'lapsed')::int)), 0)
    """,
    "only a lenient charge is waived, and it makes no debt": """
        SELECT format('charge %s', id) FROM charges
        WHERE CASE WHEN lenient THEN owed_milli ELSE waived_milli END > 0
    """,
    "a grant's remainder matches the journal": _GRANTS.find,
    "a charge's totals match the journal": _CHARGES.find,
    "a balance is the sum of its grants and charges": _ACCOUNTS.find,
    "held credit belongs to an open hold of the same account": """
        SELECT format('charge %s, grant %s', e.charge_id, e.grant_id)
        FROM earmarks e LEFT JOIN grants g ON g.id = e.grant_id
        WHERE e.ended OR e.expires_at IS NULL OR e.amount_milli <= 0 OR e.cycle > g.cycle
            OR (g.user_id, g.unit) IS DISTINCT FROM (e.user_id, e.unit)
    """,
    "no account has both debt and free credit": """
        SELECT format('user %s, unit %s', user_id, unit) FROM true_accounts
        WHERE available_milli > 0 AND debt_milli > 0
    """,
    "no more is refunded than was charged": """
        SELECT format('charge %s', id) FROM charges WHERE refunded_milli > charged_milli
    """,
    "no more is clawed back than was granted": """
        SELECT format('grant %s', g.id) FROM grants g JOIN charges c ON c.id = g.clawback_id
        WHERE c.charged_milli - c.refunded_milli > g.amount_milli
    """,
    "a meter charges no more than it read, and makes no debt": """
        SELECT format('meter %s', id) FROM charges
        WHERE kind = 'meter' AND (charged_milli > used_milli OR owed_milli > 0)
    """,
}


@dataclass(frozen=True)
class Finding:
    invariant: str
    violations: int
    examples: list[str]


async def verify(database: Database, also: Mapping[str, str] | None = None) -> list[Finding]:
    """A finding for each of the ledger's invariants, and for each that is in `also`.

    All are checked in one snapshot, which blocks no writer.
    """
    findings = []
    async with database.transaction() as tx:
        await tx.execute(sa.text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"))
        for invariant, query in {**INVARIANTS, **(also or {})}.items():
            sample = f"SELECT count(*) OVER (), * FROM ({query}) faults LIMIT {MAX_EXAMPLES}"
            rows = (await tx.execute(sa.text(_TRUTH + sample))).all()
            violations = rows[0][0] if rows else 0
            findings.append(Finding(invariant, violations, [row[1] for row in rows]))
    return findings


async def users_to_rebuild(tx: Transaction, limit: int) -> list[UUID]:
    """Users who have a cached row that is wrong."""
    owners = " UNION ".join(cache.owners for cache in (_GRANTS, _CHARGES, _ACCOUNTS))
    return list(await tx.scalars(sa.text(f"{_TRUTH} {owners} LIMIT :limit"), {"limit": limit}))


async def rebuild(tx: Transaction, user_id: UUID) -> int:
    """Recompute a user's cached rows, and say how many were wrong."""
    accounts = tables.accounts
    units = list(await tx.scalars(sa.select(accounts.c.unit).where(accounts.c.user_id == user_id)))
    if not units:
        return 0
    await locks.lock(tx, [AccountKey(user_id, unit) for unit in units])
    corrected = 0
    # Accounts come last, because they are summed from the other two.
    for cache in (_GRANTS, _CHARGES, _ACCOUNTS):
        repair = sa.text(_TRUTH + cache.repair)
        corrected += (await tx.execute(repair, {"user_id": user_id, "units": units})).rowcount
    return corrected
