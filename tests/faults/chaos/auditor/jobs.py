"""Each editing job that completes is charged its price, and no other is charged."""

_UNITS = ("jobs", "ai_minutes")


def findings(_evidence, diary, statement):
    status = {job["id"]: job["status"] for job in statement.jobs if job["kind"] != "previews"}
    if strays := status.keys() ^ {*diary.jobs, *diary.tasks}:
        yield f"the jobs {sorted(strays)} were accepted and are not listed, or the other way round"
    for job in statement.jobs:
        if job["status"] not in ("completed", "failed", "cancelled"):
            yield f"the job {job['id']} is still {job['status']}"
    for unit in _UNITS:
        due = {
            job_id: costs[unit]
            for job_id, costs in diary.jobs.items()
            if status.get(job_id) == "completed" and unit in costs
        }
        charges = statement.charges(unit)
        for job_id in due.keys() | charges.keys():
            if (charged := charges[job_id]) != due.get(job_id, 0):
                yield f"was charged {charged} of {unit} for the {status.get(job_id)} job {job_id}"
