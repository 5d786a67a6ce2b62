"""A task is paid for once by its user, and at most once by the operator."""

from collections import Counter
from dataclasses import dataclass

UNIT = "task_credits"
# One task is sold by the second, and the others by the call.
TIMED, SECOND_MILLI, CALL_MILLI = "replicate", 2_000, 4_000
RUN_SECONDS = 1.5


@dataclass
class Task:
    """A job as its app saw it. No two jobs have the same prompt."""

    name: str
    prompt: str
    # Whether the app downloaded the very picture that the server made.
    delivered: bool = False


@dataclass(frozen=True)
class Prediction:
    """One run on a task's server, for which the operator pays."""

    prompt: str
    status: str


def prediction_findings(evidence):
    asked = {task.prompt for diary, _ in evidence.users for task in diary.tasks.values()}
    for prompt, count in Counter(one.prompt for one in evidence.predictions).items():
        if count > (prompt in asked):
            yield f"the operator bought {count} predictions of {prompt}"


def findings(evidence, diary, statement):
    charges = statement.charges(UNIT)
    for job_id in charges.keys() - diary.tasks.keys():
        yield f"was charged {charges[job_id]} for {job_id}, which is no task of theirs"
    statuses = {job["id"]: job["status"] for job in statement.jobs}
    for job_id, task in diary.tasks.items():
        runs = [one.status for one in evidence.predictions if one.prompt == task.prompt]
        price = RUN_SECONDS * SECOND_MILLI if task.name == TIMED else CALL_MILLI
        status, least, most = statuses.get(job_id), 0, 0
        if status == "completed":
            least = most = price
            if "succeeded" not in runs or not task.delivered:
                yield f"the task {job_id} is completed, and gave no picture"
        elif status == "cancelled" and task.name == TIMED and runs:
            most = price
        if not least <= charges[job_id] <= most:
            yield f"was charged {charges[job_id]} for the {status} {task.name} task {job_id}"
