"""A session pays for the time that its app was served, and the GPUs stay under their cap."""

import itertools
import math
from dataclasses import dataclass, field, replace

GPU = "gpu_seconds"
# A slow call or a lost reply is not an outage, so this much of each wait may be charged.
EXCUSED_WAIT_SECONDS = 8
# Two served calls that are this close together show that the session worked in between.
STEADY_SECONDS = 2

_ON_PATH = ("gateway", "session-proxy")
_BEHIND_PATH = ("gpu", "postgres", "everything")


@dataclass
class Container:
    """A session as the GPU backend saw it."""

    player: str
    since: float
    # When it was first asked to close, or else its last call.
    until: float
    hung_up: bool = False
    used_milli: int = 0
    # Its last call but for peeks and closes, and whether each of those was a warm-up.
    called_at: float = 0
    only_warmed: bool = True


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


def in_slots(evidence):
    """The containers, each until its slot was freed.

    A warm-up that failed frees its slot at once, and is closed later, when a peek finds its GPU.
    """
    active = {
        key for diary, _ in evidence.users for key, s in diary.sessions.items() if s.was_active
    }
    return [
        replace(c, until=c.called_at) if c.only_warmed and key not in active else c
        for key, c in evidence.containers.items()
    ]


def busiest(containers):
    """The containers that overlap at the moment when the most do."""
    groups = ([c for c in containers if c.since <= one.since < c.until] for one in containers)
    return max(groups, key=len, default=[])


def slot_findings(evidence):
    for session_id, container in evidence.containers.items():
        if not container.player:
            yield f"a GPU was started for {session_id}, without the fields of its warm-up"
    if len(most := busiest(in_slots(evidence))) > evidence.terms.slots:
        yield f"{len(most)} GPUs were in use at once, with a cap of {evidence.terms.slots}: {most}"
    if evidence.slots_free != evidence.terms.slots:
        yield f"{evidence.slots_free} slots are free at the end, of {evidence.terms.slots}"


def findings(evidence, diary, statement):
    containers = {k: c for k, c in evidence.containers.items() if c.player == diary.name}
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


def _overlap(disruptions, since, until):
    return sum(max(0, min(d.until, until) - max(d.since, since)) for d in disruptions)
