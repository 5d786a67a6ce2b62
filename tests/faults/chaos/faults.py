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
from tests import small_disk
from tests.faults.chaos import database_faults
from tests.faults.chaos.auditor.evidence import Disruption
from tests.faults.chaos.cluster import PROCESSES, SERVICES
from tests.faults.chaos.outside import STORES_WITH_AN_API
from tests.faults.chaos.users import neighbours

MEAN_GAP_SECONDS = 1.2

# The services that move credit are hit three times as often.
_VICTIMS = PROCESSES + 2 * [p for p in PROCESSES if p.startswith(("billing", "session", "media"))]
_WIRES = [*registry.SERVICES, "billing-ledger", "session-proxy", *["postgres"] * 4]
# A repeated request would be a second run on a model or task server, which no client can prevent.
_REPEATING = ["gpu", "gpu", "stripe", *STORES_WITH_AN_API]
_FAKES = [*_REPEATING, "model", "model", "tasks", "tasks"]
# Each kind's share in a deck of 54, what it may hit, and its longest length in seconds. A freeze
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
    "silence": (2, ["postgres"], 14),
    "demote": (1, ["postgres"], 8),
    "lock": (2, ["an account"], 14),
    "fill disk": (1, ["nats"], 15),
    "clock back": (1, [name for name in _VICTIMS if name in SERVICES], 14),
    "clock forward": (1, [name for name in _VICTIMS if name in SERVICES], 14),
    "flood": (1, ["a user"], 4),
    "hoard": (1, ["an account"], 4),
}
_CLOCK_STEPS = {"clock back": -300, "clock forward": 300}
_REPLIES_DROPPED = 4


class Fault(NamedTuple):
    at_seconds: float
    kind: str
    target: str
    seconds: float

    def __str__(self):
        length = f" for {self.seconds:.1f} s" if self.seconds else ""
        return f"{self.at_seconds:7.1f} s  {self.kind}: {self.target}{length}"


def schedule(seed, count, gap_seconds=MEAN_GAP_SECONDS):
    """Kinds are dealt from a deck with one of each on top, so that a short run meets them all."""
    chance, at_seconds, faults = random.Random(seed), 0, []
    deck = [kind for kind, (share, _, _) in _KINDS.items() for _ in range(share)]
    decks = itertools.chain([list(_KINDS)], itertools.repeat(deck))
    kinds = (kind for cards in decks for kind in chance.sample(cards, len(cards)))
    for kind in itertools.islice(kinds, count):
        _, targets, longest = _KINDS[kind]
        at_seconds += chance.uniform(0, 2 * gap_seconds)
        target, least = chance.choice(targets), 0.6 if kind == "blackout" else 0.2
        faults.append(Fault(at_seconds, kind, target, longest * chance.uniform(least, 1)))
    return faults


def possible(faults, cluster):
    """The faults that this machine allows. A small disk needs root, and a step libfaketime."""
    left_out = set() if cluster.clocks else set(_CLOCK_STEPS)
    if not (cluster.folder / "nats").is_mount():
        left_out.add("fill disk")
    return [fault for fault in faults if fault.kind not in left_out]


async def inflict(fault, cluster, scene):  # noqa: C901
    await asyncio.sleep(fault.at_seconds)
    outside = scene.outside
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
        case "silence" | "demote" | "lock":
            await getattr(database_faults, fault.kind)(cluster, fault.seconds)
        case "fill disk":
            await _fill_disk(cluster.folder / "nats" / f"filler-{fault.at_seconds}", fault.seconds)
        case "clock back" | "clock forward":
            cluster.clocks[fault.target].set_off_by(_CLOCK_STEPS[fault.kind])
            await asyncio.sleep(fault.seconds)
            cluster.clocks[fault.target].set_off_by(0)
        case "flood" | "hoard":
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(getattr(neighbours, fault.kind)(scene), fault.seconds)
        case kind:
            mood = "fail" if kind == "blackout" else kind
            outside.moods[fault.target].on[mood] += 1
            await asyncio.sleep(fault.seconds)
            outside.moods[fault.target].on[mood] -= 1


async def _fill_disk(filler, seconds):
    """The stack's supervisor restarts NATS afterwards, as `coinslot up` does."""
    await asyncio.to_thread(small_disk.fill, filler)
    await asyncio.sleep(seconds)
    filler.unlink(missing_ok=True)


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
