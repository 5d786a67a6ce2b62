"""Nothing stays held, only a refund makes debt, and each balance adds up."""

from tests.faults.chaos.auditor.evidence import milli_of


def findings(evidence, diary, statement):
    terms = evidence.terms
    for credit in statement.credits:
        unit = credit["unit"]
        available, held, debt = (milli_of(credit[part]) for part in ("available", "held", "debt"))
        if held or min(available, debt) != 0 or (debt and unit not in terms.pack):
            yield f"has {available} of {unit} available, {held} held and {debt} owed"
        if unit in terms.opening:
            pack = terms.pack.get(unit, 0)
            bought = sum(pack - purchase.clawed_back(pack) for purchase in diary.purchases)
            due = terms.opening[unit] + bought - statement.charges(unit).total()
            if available + held - debt != due:
                yield f"is left with {available + held - debt} of {unit}, and not {due}"
