"""An app's use cases on tasks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from coinslot.catalog.tasks import Task
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Conflict, Invalid
from coinslot.media_worker.assets import store as assets
from coinslot.media_worker.errors import TierLimitReached
from coinslot.media_worker.jobs import store as jobs
from coinslot.media_worker.jobs.admission import Admission, NewJob, Submission
from coinslot.media_worker.jobs.fingerprint import RequestContent
from coinslot.media_worker.jobs.store import OPEN, Job
from coinslot.media_worker.remote import inputs
from coinslot.media_worker.remote.errors import FeatureRequired, UnknownTask
from coinslot.media_worker.remote.json_paths import JsonPath
from coinslot.media_worker.remote.task_job import InputFile, Output, TaskJob
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import files
from coinslot.media_worker.tiers import Tiers


@dataclass(frozen=True)
class TaskJobs:
    tasks: Mapping[str, Task]
    database: Database
    admission: Admission
    tiers: Tiers
    files: Files
    clock: Clock

    async def submit(self, submission: Submission, name: str, given: Mapping[str, Any]) -> Job:
        name, user_id = name.strip().lower(), submission.user_id
        tier = await self.tiers.of(user_id)
        storage_bytes = int(tier.limits.storage_bytes)

        async def plan(tx: Transaction) -> NewJob:
            task = self._task_named(name)
            if task.requires and dict(tier.features).get(task.requires) is not True:
                raise FeatureRequired(f"{name} needs a tier that has {task.requires}.")
            checked = inputs.check(task, given)
            spec = TaskJob(
                input=checked.values,
                files=await _own_files(tx, user_id, checked.assets),
                unit=task.unit,
                per_second=task.per_second and task.per_second * checked.factor,
                storage_bytes=storage_bytes,
                retention_days=tier.limits.export_retention_days,
            )
            # The job would fail for want of room, after the operator had paid for it.
            if 0 < storage_bytes <= await self.files.used_bytes(tx, user_id):
                raise TierLimitReached("Your storage is full. Delete something, or upgrade.")
            price = inputs.price_milli(task.base_price * checked.factor)
            return NewJob(spec, {task.unit: price}, task=name)

        content = RequestContent(TaskJob.kind, {"task": name, "input": given})
        return await self.admission.submit(submission, content, tier.priority, plan)

    async def delete_output(self, user_id: UUID, job_id: UUID) -> Job:
        async with self.database.transaction() as tx:
            job = await jobs.find(tx, user_id, job_id)
            if not job.task:
                raise Conflict("Only a task's job has an output to delete.")
            if job.status in OPEN:
                raise Conflict("The job has no output yet. Cancel it instead.")
            if not job.result:
                return job
            output = Output.model_validate(job.result)
            keys = [file.key for file in output.files]
            await self.files.discard(tx, files.c.key.in_(keys))
            expires_at = min(output.expires_at, self.clock.now())
            emptied = Output(value=None, files=[], expires_at=expires_at)
            job = await jobs.replace_result(tx, job, emptied.model_dump(mode="json"))
        for key in keys:
            await self.files.objects.remove(key)
        return job

    def _task_named(self, name: str) -> Task:
        if name in self.tasks:
            return self.tasks[name]
        known = (
            f"one of {', '.join(self.tasks)}" if self.tasks else "in the catalog, which has none"
        )
        raise UnknownTask(f"task must be {known}.", field="task")


async def _own_files(
    tx: Transaction, user_id: UUID, wanted: Mapping[JsonPath, UUID]
) -> list[InputFile]:
    keys = await assets.file_keys(tx, user_id, set(wanted.values()))
    found = []
    for path, asset_id in wanted.items():
        if not (key := keys.get(asset_id)):
            field = inputs.field_name(path)
            raise Invalid(f"{field} is not one of your confirmed assets.", field=field)
        found.append(InputFile(path, key))
    return found
