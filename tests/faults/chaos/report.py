"""What a run prints."""

from collections import Counter

from tests.faults.chaos.auditor.sessions import busiest, in_slots
from tests.faults.chaos.users import ACTIVITIES


def activities(played):
    return [f"{played.scene.happened[name]:6}  {name}" for name in ACTIVITIES]


def summary(played, schedule):
    evidence = played.evidence
    sessions = _sessions(evidence)
    outages = [seconds for s in sessions if (seconds := s.outage_seconds(evidence.disruptions))]
    least = sum(s.least_milli(evidence.disruptions) for s in sessions) / 1000
    charged = sum(s.told_milli or 0 for s in sessions) / 1000
    debtors = sum(any(entry["debt"] for entry in s.history) for _, s in evidence.users)
    listed = [(diary, job) for diary, statement in evidence.users for job in statement.jobs]
    tasks = [job for diary, job in listed if job["id"] in diary.tasks]
    return [
        f"Faults:    {_counted(fault.kind for fault in schedule)}",
        f"Sessions:  {len(sessions)}, at most {len(busiest(in_slots(evidence)))} at once,"
        f" or {len(busiest(evidence.containers.values()))} with failed warm-ups;"
        f" {charged:.0f} s charged, of which {least:.0f} s were surely due;"
        f" {len(outages)} sat through outages, of {sum(outages):.0f} s in all",
        f"Debt:      {debtors} users were in debt at some time",
        f"Chats:     {_counted(c.ending for diary, _ in evidence.users for c in diary.chats)}",
        f"Jobs:      {_counted(job['status'] for diary, job in listed if job['id'] in diary.jobs)}",
        f"Tasks:     {_counted(job['error_code'] or job['status'] for job in tasks)}",
        *(f"Waited:    {seconds:.0f} s for {what}" for what, seconds in played.waits.items()),
    ]


def table(played, seed, schedule, findings):
    """The head of the table in `docs/faults.md`, and this run's row."""
    evidence = played.evidence
    diaries = [diary for diary, _ in evidence.users]
    packs = [purchase for diary in diaries for purchase in diary.purchases]
    row = {
        "Seed": seed,
        "Faults": len(schedule),
        "Replies lost": sum(wire.dropped for wire in played.cluster.wires.values()),
        "Sessions": len(_sessions(evidence)),
        "Chats": sum(len(diary.chats) for diary in diaries),
        "Jobs": sum(len(diary.jobs) for diary in diaries),
        "Tasks": sum(len(diary.tasks) for diary in diaries),
        "Predictions": len(evidence.predictions),
        "Packs": len(packs),
        "Refunded": sum(bool(pack.refunds) for pack in packs),
        "Subscriptions": sum(bool(diary.subscription) for diary in diaries),
        "Invoices": sum(len(statement.invoices) for _, statement in evidence.users),
        "Recovery": f"{played.recovery_seconds:.0f} s",
        "Findings": findings,
    }
    head, cells = (f"| {' | '.join(map(str, line))} |" for line in (row, row.values()))
    return [head, "|---" * len(row) + "|", cells]


def _sessions(evidence):
    return [s for diary, _ in evidence.users for s in diary.sessions.values() if s.was_active]


def _counted(names):
    counts = Counter(names)
    return f"{counts.total()} ({', '.join(f'{n} {name}' for name, n in counts.most_common())})"
