"""`make chaos SEED=n [ARGS="--faults 100"]`. It exits with 1 if the auditor finds anything."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import uvloop

from tests.faults.chaos import auditor, faults, report, run
from tests.processes import coinslot, forget_own_settings


async def main(folder, options):
    schedule = faults.schedule(options.seed, options.faults, options.gap)
    (folder / "schedule.txt").write_text("".join(f"{fault}\n" for fault in schedule))
    minutes = max((fault.at_seconds for fault in schedule), default=0) / 60
    print(
        f"Seed {options.seed}: {options.faults} faults in {minutes:.1f} minutes, in {folder}",
        flush=True,
    )
    async with run.prepared(folder, options.seed, options.users) as played:
        schedule = faults.possible(schedule, played.cluster)
        found = await played.play(schedule)
        print(*report.activities(played), sep="\n")
        if played.evidence:
            print(*report.summary(played, schedule), sep="\n")
            if options.plant:
                print("Planted a second charge of", *await played.plant_double_charges())
                found = sorted({*found, *auditor.findings(await played.gather())})
        url = played.cluster.database_url
        broken, verdict = await coinslot("ledger", "verify", COINSLOT_DATABASE_URL=url)
    print(verdict, *found or ["The auditor found nothing wrong."], sep="\n")
    if played.evidence:
        print(
            "", *report.table(played, options.seed, schedule, len(found) + bool(broken)), sep="\n"
        )
    return broken or bool(found)


parser = argparse.ArgumentParser(prog="make chaos")
parser.add_argument("--seed", type=int, default=1, help="The same seed gives the same faults.")
parser.add_argument("--faults", type=int, default=500)
parser.add_argument(
    "--gap", type=float, default=faults.MEAN_GAP_SECONDS, help="Mean seconds between two faults."
)
parser.add_argument("--users", type=int, default=50)
parser.add_argument("--plant", action="store_true", help="Make three double charges, at the end.")
parser.add_argument("--keep", action="store_true", help="Keep the logs, even if all went well.")
given = parser.parse_args()
if given.faults < 0 or given.gap < 0 or given.users < 3:
    parser.error("--faults and --gap must be at least 0, and --users at least 3")
forget_own_settings()
place = Path(tempfile.mkdtemp(prefix="coinslot-chaos-"))
failed = uvloop.run(main(place, given))
if not (failed or given.keep):
    shutil.rmtree(place)
sys.exit(failed)
