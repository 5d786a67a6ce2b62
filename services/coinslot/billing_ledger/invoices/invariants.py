"""What `coinslot ledger verify` checks of invoices. Each query lists the places that are wrong."""

INVOICE_INVARIANTS = {
    "An invoice totals its items, which are its customer's and in its currency.": """
        SELECT format('invoice %s', v.id)
        FROM invoices v LEFT JOIN invoice_items i ON i.invoice_id = v.id
        GROUP BY v.id
        HAVING v.total_minor IS DISTINCT FROM sum(i.amount_minor)
            OR bool_or((i.user_id, i.currency) <> (v.user_id, v.currency))
    """,
    "A resource's activities follow on from each other, and the last is its state.": """
        SELECT format('resource %s, version %s', r.id, a.version)
        FROM resources r
        LEFT JOIN activities a ON a.resource_id = r.id
        LEFT JOIN activities was ON was.resource_id = r.id AND was.version = a.version - 1
        WHERE a.rate_before_minor IS DISTINCT FROM coalesce(was.rate_minor, 0)
            OR a.occurred_at < was.occurred_at
            OR NOT EXISTS (
                SELECT FROM activities WHERE resource_id = r.id
                    AND (version, plan, status) = (r.version, r.plan, r.status)
                    AND rate_minor = CASE r.status WHEN 'active' THEN r.price_minor ELSE 0 END
            )
    """,
    "A billed activity has its prorated item, and an unbilled one has none.": """
        SELECT format('activity %s of resource %s', a.position, a.resource_id)
        FROM activities a JOIN customers c USING (user_id)
        LEFT JOIN invoice_items i ON i.activity = a.position,
        LATERAL (
            SELECT c.anchored_at + n * interval '1 month' AS starts_at,
                c.anchored_at + (n + 1) * interval '1 month' AS ends_at
            FROM generate_series(0, CAST(
                extract(epoch FROM a.occurred_at - c.anchored_at) / 86400 / 28 AS int)) n
        ) p
        WHERE a.occurred_at >= p.starts_at AND a.occurred_at < p.ends_at
            AND coalesce(i.amount_minor, 0) <> CASE WHEN NOT a.billed THEN 0 ELSE round(
                (a.rate_minor - a.rate_before_minor) * extract(epoch FROM p.ends_at - a.occurred_at)
                / extract(epoch FROM p.ends_at - p.starts_at)) END
    """,
    "Each renewed period charges the rate in force just before it, once.": """
        SELECT format('resource %s, from %s', resource_id, starts_at)
        FROM (
            SELECT r.id AS resource_id, c.anchored_at + n * interval '1 month' AS starts_at, (
                SELECT rate_minor FROM activities
                WHERE resource_id = r.id AND occurred_at < c.anchored_at + n * interval '1 month'
                ORDER BY version DESC LIMIT 1
            ) AS rate_minor
            FROM resources r JOIN customers c USING (user_id), generate_series(1, c.period) n
        ) owed
        FULL JOIN (SELECT * FROM invoice_items WHERE kind = 'renewal') i
            USING (resource_id, starts_at)
        WHERE coalesce(rate_minor, 0) <> coalesce(amount_minor, 0)
    """,
    "One payment settles a paid invoice, and every other payment is a credit.": """
        SELECT format('invoice %s', v.id)
        FROM invoices v
        LEFT JOIN invoice_payments p ON p.invoice_id = v.id
        LEFT JOIN invoice_items i ON i.payment = p.position
        GROUP BY v.id
        HAVING count(p.position) - count(i.position) <> CAST(v.status = 'paid' AS int)
            OR bool_or(i.position IS NULL AND p.method <> v.method)
            OR bool_or(i.amount_minor <> -v.total_minor)
    """,
    "Only an approved customer has a slot, and one who has left has no open invoice.": """
        SELECT format('customer %s', user_id) FROM customers c
        WHERE status <> 'approved' AND EXISTS (
            SELECT FROM resources WHERE user_id = c.user_id AND status IN ('pending', 'active')
        ) OR status IN ('churned', 'deleted') AND EXISTS (
            SELECT FROM invoices WHERE user_id = c.user_id AND status = 'open'
        )
    """,
}
