"""Decides from outside whether the stack was right. It imports nothing of Coinslot's.

What should be true follows from what the apps did and were told, and from the fakes' own records.
What is true is each user's statement, as the public API gives it.
"""

from tests.faults.chaos.auditor import (
    balances,
    chats,
    invoices,
    jobs,
    packs,
    sessions,
    subscriptions,
    tasks,
)

_TOPICS = (packs, sessions, jobs, tasks, chats, subscriptions, invoices, balances)


def findings(evidence):
    """Each thing that is wrong, as a sentence."""
    found = [*sessions.slot_findings(evidence), *tasks.prediction_findings(evidence)]
    for diary, statement in evidence.users:
        wrongs = (
            wrong for topic in _TOPICS for wrong in topic.findings(evidence, diary, statement)
        )
        found += [f"{diary.name}: {wrong}" for wrong in (*diary.surprises, *wrongs)]
    return found
