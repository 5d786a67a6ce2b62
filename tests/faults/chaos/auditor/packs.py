"""Each pack is granted once, however many stores tell of it, and a refund takes back its share."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

PACK = "chaos_pack"


@dataclass
class Purchase:
    """Money that a store took."""

    confirmed_at: float = math.inf
    # When each refund was made, and the share of the price that had then gone back in all.
    refunds: list[tuple[float, Fraction]] = field(default_factory=list)
    play_token: str = ""

    def clawed_back(self, milli, before=math.inf):
        return int(milli * max((share for at, share in self.refunds if at < before), default=0))


def findings(evidence, diary, statement):
    terms, paid = evidence.terms, len(diary.purchases)
    if (listed := sum(one["product"] == PACK for one in statement.purchases)) != paid:
        yield f"paid for {paid} packs, and {listed} are listed"
    for purchase in diary.purchases:
        if purchase.play_token in evidence.unconsumed and not purchase.refunds:
            yield "a pack was never consumed at Google, which will refund it"
    for unit, opening in terms.opening.items():
        pack = terms.pack.get(unit, 0)
        granted = sorted(milli for _, milli in statement.moves("grant", unit))
        if granted != (due := sorted([opening, *[pack] * (paid if pack else 0)])):
            yield f"was granted {granted} of {unit}, and not {due}"
        taken = sum(milli for _, milli in statement.moves("clawback", unit))
        if taken != (due := sum(purchase.clawed_back(pack) for purchase in diary.purchases)):
            yield f"had {taken} of {unit} clawed back, and not {due}"
