"""Decides from outside whether the stack was right. It imports nothing of Coinslot's.

What should be true follows from what the apps did and were told, and from the fakes' own records.
What is true is each user's statement, as the public API gives it. Amounts are in thousandths.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

GPU = "gpu_seconds"
# A slow call or a lost reply is not an outage, so this much of each wait may be charged.
EXCUSED_WAIT_SECONDS = 8
# Two served calls that are this close together show that the session worked in between.
STEADY_SECONDS = 2

_ON_PATH = ("gateway", "session-proxy")
_BEHIND_PATH = ("gpu", "postgres", "everything")


@dataclass(frozen=True)
class Terms:
    opening: dict[str, int]
    pack: dict[str, int]
    slots: int


@dataclass
class Container:
    """A session as the GPU backend saw it."""

    player: str
    since: float
    # When it was first asked to close, or else its last call.
    until: float
    hung_up: bool = False
    used_milli: int = 0


@dataclass(frozen=True)
class Disruption:
    """A fault, and when it was inflicted."""

    kind: str
    target: str
    since: float
    until: float

    def near(self, since, until, margin):
        return self.since - margin < until and since < self.until + margin


@dataclass(frozen=True)
class Call:
    """An app's call to its GPU."""

    sent_at: float
    ended_at: float
    served: bool
    # The reply to a keepalive also waits for the ledger, so a slow one says nothing of the GPU.
    keepalive: bool = False


@dataclass
class Session:
    """A session as its app saw it."""

    # The last moment at which the app knows that the GPU was not ready.
    unready_at: float = 0
    calls: list[Call] = field(default_factory=list)
    was_active: bool = False
    told_milli: int | None = None
    told_at: float = math.inf

    def waits(self):
        """Each span from the app's first try to the call that was served, or to its last try."""
        since = None
        for call in self.calls:
            since = since or call.sent_at
            if call.served or call is self.calls[-1]:
                yield since, call.sent_at if call.keepalive else call.ended_at
                since = None

    def outage_seconds(self, disruptions):
        """How long the app went unserved, except behind one frozen replica of a working pair."""
        frozen = [d for d in disruptions if d.kind == "freeze" and d.target.startswith(_ON_PATH)]
        return sum(
            max(0, until - since - EXCUSED_WAIT_SECONDS - _overlap(frozen, since, until))
            for since, until in self.waits()
        )

    def most_milli(self, disruptions):
        """The most that can be due: from the warm-up to the last call, less the outages."""
        if not self.calls:
            return 0
        length = self.calls[-1].ended_at - self.unready_at + EXCUSED_WAIT_SECONDS
        return int(1000 * (length - self.outage_seconds(disruptions)))

    def least_milli(self, disruptions):
        """The least: the time between steady calls, far from any fault that could cast doubt."""
        doubts = [d for d in disruptions if d.target.startswith((*_ON_PATH, *_BEHIND_PATH))]
        return sum(
            int(1000 * (second.sent_at - first.ended_at))
            for first, second in itertools.pairwise(self.calls)
            if first.served
            and second.served
            and second.ended_at - first.sent_at < STEADY_SECONDS
            and not any(d.near(first.sent_at, second.ended_at, margin=5) for d in doubts)
        )


@dataclass
class Purchase:
    """Money that a store took."""

    confirmed_at: float = math.inf
    # When each refund was made, and the share of the price that had then gone back in all.
    refunds: list[tuple[float, Fraction]] = field(default_factory=list)

    def clawed_back(self, milli, before=math.inf):
        return int(milli * max((share for at, share in self.refunds if at < before), default=0))


@dataclass
class Diary:
    """All that one app knows."""

    name: str
    purchases: list[Purchase] = field(default_factory=list)
    sessions: dict[str, Session] = field(default_factory=dict)
    # What each accepted job costs if it completes.
    jobs: dict[str, dict[str, int]] = field(default_factory=dict)
    # Replies that no fault excuses, such as a 500, or a rebuild that had something to correct.
    surprises: list[str] = field(default_factory=list)


@dataclass
class Statement:
    credits: list[dict]
    history: list[dict]
    purchases: list[dict]
    jobs: list[dict]

    def moves(self, kind, unit):
        """The size of each entry of a kind, with its reference."""
        entries = [e for e in self.history if (e["kind"], e["unit"]) == (kind, unit)]
        return [(e["reference"], abs(_milli(e["amount"]))) for e in entries]

    def charges(self, unit):
        totals = Counter()
        for reference, milli in self.moves("usage", unit):
            totals[reference] += milli
        return totals


@dataclass
class Evidence:
    terms: Terms
    containers: dict[str, Container]
    users: list[tuple[Diary, Statement]]
    # How many new users got a GPU at the same time, after it was all over.
    slots_free: int
    disruptions: list[Disruption]


def findings(evidence):
    """Each thing that is wrong, as a sentence."""
    found = list(_slots(evidence))
    for diary, statement in evidence.users:
        theirs = {k: c for k, c in evidence.containers.items() if c.player == diary.name}
        faults = (
            *diary.surprises,
            *_purchases(evidence.terms, diary, statement),
            *_sessions(evidence, diary, statement, theirs),
            *_jobs(evidence.terms, diary, statement),
            *_balances(evidence.terms, diary, statement),
        )
        found += [f"{diary.name}: {fault}" for fault in faults]
    return found


def most_at_once(containers):
    steps = sorted(step for c in containers.values() for step in ((c.since, 1), (c.until, -1)))
    running = most = 0
    for _, step in steps:
        running += step
        most = max(most, running)
    return most


def _slots(evidence):
    for session_id, container in evidence.containers.items():
        if not container.player:
            yield f"a GPU was started for {session_id}, without the fields of its warm-up"
    if (most := most_at_once(evidence.containers)) > evidence.terms.slots:
        yield f"{most} GPUs were in use at once, with a cap of {evidence.terms.slots}"
    if evidence.slots_free != evidence.terms.slots:
        yield f"{evidence.slots_free} slots are free at the end, of {evidence.terms.slots}"


def _purchases(terms, diary, statement):
    paid = len(diary.purchases)
    if len(statement.purchases) != paid:
        yield f"paid for {paid} packs, and {len(statement.purchases)} are listed"
    for unit, opening in terms.opening.items():
        pack = terms.pack.get(unit, 0)
        granted = sorted(milli for _, milli in statement.moves("grant", unit))
        if granted != (due := sorted([opening, *[pack] * (paid if pack else 0)])):
            yield f"was granted {granted} of {unit}, and not {due}"
        taken = sum(milli for _, milli in statement.moves("clawback", unit))
        if taken != (due := sum(purchase.clawed_back(pack) for purchase in diary.purchases)):
            yield f"had {taken} of {unit} clawed back, and not {due}"


def _sessions(evidence, diary, statement, containers):
    terms, disruptions = evidence.terms, evidence.disruptions
    charges, spent = statement.charges(GPU), 0
    for session_id in charges.keys() - containers.keys():
        yield f"was charged {charges[session_id]} for {session_id}, which is no GPU of theirs"
    for session_id, container in sorted(containers.items(), key=lambda item: item[1].since):
        session, charged = diary.sessions.get(session_id, Session()), charges[session_id]
        # Credit may have run out first, and the grace is free.
        credit = _least_credit(terms, diary, container.since, session.told_at) - spent
        least = min(session.least_milli(disruptions), max(credit, 0))
        most = min(session.most_milli(disruptions), container.used_milli)
        if not least <= charged <= most:
            yield f"was charged {charged} for {session_id}, which served from {least} to {most}"
        # A blackout can outlast an idle container, which must then not be called.
        lapsed = any(
            d.kind == "blackout" and d.near(container.until, container.until + 60, margin=0)
            for d in disruptions
        )
        if session.was_active and not container.hung_up and not lapsed:
            yield f"the GPU of {session_id} was never told to close"
        spent += charged
    for session_id, session in diary.sessions.items():
        if session.told_milli != (charged := charges[session_id]):
            yield f"was told {session.told_milli} for {session_id}, and charged {charged}"


def _least_credit(terms, diary, start, end):
    """The GPU time that the user had been given, at its lowest possible between two moments."""
    pack = terms.pack[GPU]
    sure = [purchase for purchase in diary.purchases if purchase.confirmed_at < start]
    return terms.opening[GPU] + sum(pack - one.clawed_back(pack, before=end) for one in sure)


def _jobs(terms, diary, statement):
    status = {job["id"]: job["status"] for job in statement.jobs if job["kind"] != "previews"}
    if strays := status.keys() ^ diary.jobs.keys():
        yield f"the jobs {sorted(strays)} were accepted and are not listed, or the other way round"
    for job in statement.jobs:
        if job["status"] not in ("completed", "failed", "cancelled"):
            yield f"the job {job['id']} is still {job['status']}"
    for unit in terms.opening.keys() - {GPU}:
        due = {
            job_id: costs[unit]
            for job_id, costs in diary.jobs.items()
            if status.get(job_id) == "completed" and unit in costs
        }
        charges = statement.charges(unit)
        for job_id in due.keys() | charges.keys():
            if (charged := charges[job_id]) != due.get(job_id, 0):
                yield f"was charged {charged} of {unit} for the {status.get(job_id)} job {job_id}"


def _balances(terms, diary, statement):
    for credit in statement.credits:
        unit = credit["unit"]
        available, held, debt = (_milli(credit[part]) for part in ("available", "held", "debt"))
        if held or min(available, debt) != 0:
            yield f"has {available} of {unit} available, {held} held and {debt} owed"
        if unit in terms.opening:
            pack = terms.pack.get(unit, 0)
            bought = sum(pack - purchase.clawed_back(pack) for purchase in diary.purchases)
            due = terms.opening[unit] + bought - statement.charges(unit).total()
            if available + held - debt != due:
                yield f"is left with {available + held - debt} of {unit}, and not {due}"


def _overlap(disruptions, since, until):
    return sum(max(0, min(d.until, until) - max(d.since, since)) for d in disruptions)


def _milli(amount):
    return round(amount * 1000)
