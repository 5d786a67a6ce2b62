"""Takes a URL in, and freezes on its job how much may be downloaded."""

from collections.abc import Mapping
from dataclasses import dataclass

from coinslot.chassis.db.database import Row, Transaction
from coinslot.media_worker import addresses, limits
from coinslot.media_worker.errors import AddressRefused, ImportsOff, LimitReached, TierLimitReached
from coinslot.media_worker.jobs.admission import Admission, Submission
from coinslot.media_worker.jobs.specs import Import, Spec
from coinslot.media_worker.projects.store import Project, check_room_for_clip
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tiers import Tiers

_FIRST_COME = 0


@dataclass(frozen=True)
class Imports:
    admission: Admission
    files: Files
    tiers: Tiers
    settings: Settings

    async def submit(self, submission: Submission, pasted: str) -> Row:
        """With no project, the video becomes an asset."""
        url = self._checked(pasted.strip())
        storage_bytes = int((await self.tiers.of(submission.user_id)).limits.storage_bytes)

        async def plan(tx: Transaction, project: Project | None) -> tuple[Spec, Mapping[str, int]]:
            max_seconds = self.settings.import_max_seconds
            if project:
                check_room_for_clip(project)
                max_seconds = min(
                    max_seconds, (limits.MAX_PROJECT_MS - project.duration_ms) // 1000
                )
            if not max_seconds:
                raise LimitReached(f"A project can be {limits.MAX_PROJECT_HOURS} hours long.")
            free_bytes = storage_bytes - await self.files.used_bytes(tx, submission.user_id)
            if free_bytes <= 0:
                raise TierLimitReached("Your storage is full. Delete something, or upgrade.")
            max_bytes = min(self.settings.import_max_bytes, free_bytes)
            return Import(url, max_bytes, max_seconds, storage_bytes), {}

        return await self.admission.submit(submission, url, _FIRST_COME, plan)

    def _checked(self, pasted: str) -> str:
        if not self.settings.import_hosts:
            raise ImportsOff
        url = pasted if "://" in pasted else f"https://{pasted}"
        scheme, _, rest = url.partition("://")
        host = addresses.host_of(url, "url")
        if not addresses.is_listed(host, self.settings.import_hosts):
            allowed = ", ".join(self.settings.import_hosts)
            raise AddressRefused(f"url must be on one of these hosts: {allowed}.", field="url")
        addresses.check_literal(host, "url", self.settings.allowed_networks)
        return f"{scheme.lower()}://{rest}"
