"""`make chaos SEED=n [ARGS="--faults 100"]`. It exits with 1 if the auditor finds anything."""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import uvloop

from tests.faults.chaos import auditor, faults, run
from tests.processes import coinslot, forget_own_settings


def summary(played, schedule):
    evidence = played.evidence
    diaries = [diary for diary, _ in evidence.users]
    purchases = [purchase for diary in diaries for purchase in diary.purchases]
    sessions = [s for diary in diaries for s in diary.sessions.values() if s.was_active]
    outages = [seconds for s in sessions if (seconds := s.outage_seconds(evidence.disruptions))]
    least = sum(s.least_milli(evidence.disruptions) for s in sessions) / 1000
    charged = sum(s.told_milli or 0 for s in sessions) / 1000
    jobs = Counter(j["status"] for d, s in evidence.users for j in s.jobs if j["id"] in d.jobs)
    debtors = sum(any(entry["debt"] for entry in s.history) for _, s in evidence.users)
    dropped = sum(wire.dropped for wire in played.cluster.wires.values())
    return [
        f"Faults:    {_counted(Counter(f.kind for f in schedule))}; {dropped} replies lost",
        f"Sessions:  {len(sessions)}, at most {auditor.most_at_once(evidence.containers)} at once;"
        f" {charged:.0f} s charged, of which {least:.0f} s were surely due;"
        f" {len(outages)} sat through outages, of {sum(outages):.0f} s in all",
        f"Purchases: {len(purchases)}, of which {sum(bool(p.refunds) for p in purchases)} were"
        f" refunded; {debtors} users were in debt at some time",
        f"Jobs:      {_counted(jobs)}",
        f"Recovery:  {played.recovery_seconds:.0f} s",
    ]


def _counted(counts):
    return f"{counts.total()} ({', '.join(f'{n} {name}' for name, n in counts.most_common())})"


async def main(folder, options):
    schedule = faults.schedule(options.seed, options.faults)
    (folder / "schedule.txt").write_text("".join(f"{fault}\n" for fault in schedule))
    minutes = schedule[-1].at_seconds / 60
    print(
        f"Seed {options.seed}: {options.faults} faults in {minutes:.1f} minutes, in {folder}",
        flush=True,
    )
    async with run.prepared(folder, options.seed, options.users) as played:
        found = await played.play(schedule)
        if played.evidence:
            print(*summary(played, schedule), sep="\n")
            if options.plant:
                await played.plant_double_charge()
                found = auditor.findings(await played.gather())
        url = played.cluster.database_url
        broken, report = await coinslot("ledger", "verify", COINSLOT_DATABASE_URL=url)
    print(report, *found or ["The auditor found nothing wrong.\n"], sep="\n", end="")
    return broken or bool(found)


parser = argparse.ArgumentParser(prog="make chaos")
parser.add_argument("--seed", type=int, default=1, help="The same seed gives the same faults.")
parser.add_argument("--faults", type=int, default=500)
parser.add_argument("--users", type=int, default=50)
parser.add_argument("--plant", action="store_true", help="Charge one session twice, at the end.")
parser.add_argument("--keep", action="store_true", help="Keep the logs, even if all went well.")
given = parser.parse_args()
if min(given.faults, given.users) < 1:
    parser.error("--faults and --users must be at least 1")
forget_own_settings()
place = Path(tempfile.mkdtemp(prefix="coinslot-chaos-"))
failed = uvloop.run(main(place, given))
if not (failed or given.keep):
    shutil.rmtree(place)
sys.exit(failed)
