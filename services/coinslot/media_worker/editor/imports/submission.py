"""Submits an import, with limits on how much its job may download."""

from dataclasses import dataclass

from coinslot.chassis.db.database import Transaction
from coinslot.chassis.security import addresses
from coinslot.media_worker import limits
from coinslot.media_worker.editor.imports.import_job import Import
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.errors import ImportsOff, LimitReached, TierLimitReached
from coinslot.media_worker.jobs.admission import Admission, NewJob, Submission
from coinslot.media_worker.jobs.fingerprint import RequestContent
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tiers import Tiers

_LOWEST_PRIORITY = 0


@dataclass(frozen=True)
class Imports:
    admission: Admission
    files: Files
    tiers: Tiers
    settings: Settings

    async def submit(self, submission: Submission, pasted: str) -> Job:
        """With no project, the video becomes an asset."""
        url = self._checked(pasted.strip())
        storage_bytes = int((await self.tiers.of(submission.user_id)).limits.storage_bytes)

        async def plan(tx: Transaction) -> NewJob:
            max_seconds = self.settings.import_max_seconds
            if submission.project_id:
                project = await store.load(tx, submission.user_id, submission.project_id)
                store.check_room_for_clip(project)
                max_seconds = min(
                    max_seconds, (limits.MAX_PROJECT_MS - project.duration_ms) // 1000
                )
            if not max_seconds:
                raise LimitReached(f"A project can be {limits.MAX_PROJECT_HOURS} hours long.")
            free_bytes = storage_bytes - await self.files.used_bytes(tx, submission.user_id)
            if free_bytes <= 0:
                raise TierLimitReached("Your storage is full. Delete something, or upgrade.")
            max_bytes = min(self.settings.import_max_bytes, free_bytes)
            return NewJob(Import(url, max_bytes, max_seconds, storage_bytes))

        content = RequestContent(Import.kind, {"url": url}, repr(url))
        return await self.admission.submit(submission, content, _LOWEST_PRIORITY, plan)

    def _checked(self, pasted: str) -> str:
        if not self.settings.import_hosts:
            raise ImportsOff
        url = pasted if "://" in pasted else f"https://{pasted}"
        scheme, _, rest = url.partition("://")
        host = addresses.host_of(url, "url")
        if not addresses.is_listed(host, self.settings.import_hosts):
            allowed = ", ".join(self.settings.import_hosts)
            raise addresses.AddressRefused(
                f"url must be on one of these hosts: {allowed}.", field="url"
            )
        addresses.check_literal(host, "url", self.settings.allowed_networks)
        return f"{scheme.lower()}://{rest}"
