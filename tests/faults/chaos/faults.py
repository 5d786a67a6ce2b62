"""What goes wrong and when, from a seed alone; and doing it."""

import asyncio
import contextlib
import itertools
import random
import shutil
import signal
import time
from typing import NamedTuple

from coinslot.chassis import registry
from tests.faults.chaos.auditor.evidence import Disruption
from tests.faults.chaos.cluster import PROCESSES
from tests.faults.chaos.outside import STORES_WITH_AN_API

MEAN_GAP_SECONDS = 1.5

# The services that move credit are hit three times as often.
_VICTIMS = PROCESSES + 2 * [p for p in PROCESSES if p.startswith(("billing", "session", "media"))]
_WIRES = [*registry.SERVICES, "billing-ledger", "session-proxy", *["postgres"] * 4]
# A repeated request would be a second run on a model or task server, which no client can prevent.
_REPEATING = ["gpu", "gpu", "stripe", *STORES_WITH_AN_API]
_FAKES = [*_REPEATING, "model", "model", "tasks", "tasks"]
# Each kind's share in a deck of 44, what it may hit, and its longest length in seconds. A freeze
# can outlast a lease.
_KINDS = {
    "kill": (7, _VICTIMS, 0),
    "freeze": (6, [*_VICTIMS, "nats"], 14),
    "blackout": (
        1,
        ["gpu", "model", "session-proxy", "billing-ledger", "gateway", "everything"],
        30,
    ),
    "drop replies": (11, _WIRES, 4),
    "restart": (1, ["postgres"], 0),
    "crash": (2, ["postgres", "nats", "nats"], 0),
    "wipe": (1, ["nats"], 0),
    "slow": (5, _FAKES, 6),
    "repeat": (3, _REPEATING, 6),
    "fail": (7, _FAKES, 6),
}
_REPLIES_DROPPED = 4


class Fault(NamedTuple):
    at_seconds: float
    kind: str
    target: str
    seconds: float

    def __str__(self):
        length = f" for {self.seconds:.1f} s" if self.seconds else ""
        return f"{self.at_seconds:7.1f} s  {self.kind}: {self.target}{length}"


def schedule(seed, count):
    """Kinds are dealt from a deck with one of each on top, so that a short run meets them all."""
    chance, at_seconds, faults = random.Random(seed), 0, []
    deck = [kind for kind, (share, _, _) in _KINDS.items() for _ in range(share)]
    decks = itertools.chain([list(_KINDS)], itertools.repeat(deck))
    kinds = (kind for cards in decks for kind in chance.sample(cards, len(cards)))
    for kind in itertools.islice(kinds, count):
        _, targets, longest = _KINDS[kind]
        at_seconds += chance.uniform(0, 2 * MEAN_GAP_SECONDS)
        target, least = chance.choice(targets), 0.6 if kind == "blackout" else 0.2
        faults.append(Fault(at_seconds, kind, target, longest * chance.uniform(least, 1)))
    return faults


async def inflict(fault, cluster, outside):
    await asyncio.sleep(fault.at_seconds)
    process = cluster.processes.get(fault.target)
    now = time.time()
    outside.disruptions.append(Disruption(fault.kind, fault.target, now, now + fault.seconds))
    match fault.kind:
        case "kill" | "crash":
            _signal(process, signal.SIGKILL)
        case "restart":
            _signal(process, signal.SIGINT)
        case "wipe":
            _signal(process, signal.SIGSTOP)
            shutil.rmtree(cluster.folder / "nats" / "jetstream", ignore_errors=True)
            _signal(process, signal.SIGKILL)
        case "freeze":
            await _freeze([process], fault.seconds)
        case "blackout" if fault.target not in outside.moods:
            names = [n for n in PROCESSES if fault.target in ("everything", n.rpartition("-")[0])]
            await _freeze([cluster.processes[name] for name in names], fault.seconds)
        case "drop replies":
            cluster.wires[fault.target].to_drop = _REPLIES_DROPPED
            await asyncio.sleep(fault.seconds)
            cluster.wires[fault.target].to_drop = 0
        case kind:
            mood = "fail" if kind == "blackout" else kind
            outside.moods[fault.target].on[mood] += 1
            await asyncio.sleep(fault.seconds)
            outside.moods[fault.target].on[mood] -= 1


async def _freeze(processes, seconds):
    for process in processes:
        _signal(process, signal.SIGSTOP)
    try:
        await asyncio.sleep(seconds)
    finally:
        for process in processes:
            _signal(process, signal.SIGCONT)


def _signal(process, number):
    # It may be between two lives.
    with contextlib.suppress(ProcessLookupError):
        process.send_signal(number)
