"""Takes webhooks from tasks' servers.

Each job's URL has its own signature, which only the server that got the job has seen. Where the
server can be polled, the body is not even read: the webhook only makes the worker poll now.
"""

import contextlib
import hmac
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.catalog.tasks import Task
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Invalid
from coinslot.media_worker.errors import BadLink
from coinslot.media_worker.jobs import store as jobs
from coinslot.media_worker.remote import predictions
from coinslot.media_worker.remote.errors import OutputTooLarge
from coinslot.media_worker.remote.predictions import IS_OPEN, c
from coinslot.media_worker.remote.servers.interface import Phase, Report, TaskServer
from coinslot.media_worker.remote.servers.registry import SERVERS
from coinslot.media_worker.remote.spool import Spool, pieces_of
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files

_MAX_ERROR = 1000


class WebhookUrls:
    def __init__(self, settings: Settings) -> None:
        self._base = f"{settings.url_for_tasks.rstrip('/')}/api/v1/task-webhooks"
        # The first key signs and any verifies, so that a rotation loses no running job.
        self._keys = [
            hmac.digest(secret.strip().encode(), b"webhooks of tasks", "sha256")
            for secret in settings.secret_key.get_secret_value().split(",")
        ]

    def of(self, job_id: UUID) -> str:
        return f"{self._base}/{job_id}?signature={self._signatures(str(job_id))[0]}"

    def verify(self, job_id: str, signature: str) -> UUID:
        given = signature.encode()
        if not any(hmac.compare_digest(given, s.encode()) for s in self._signatures(job_id)):
            raise BadLink
        return UUID(job_id)

    def _signatures(self, job_id: str) -> list[str]:
        return [hmac.digest(key, job_id.encode(), "sha256").hex() for key in self._keys]


@dataclass(frozen=True)
class Webhooks:
    tasks: Mapping[str, Task]
    urls: WebhookUrls
    database: Database
    files: Files
    # With room for a body of base64, and for the files that it decodes to.
    new_spool: Callable[[], Spool]
    clock: Clock

    async def receive(self, job: str, signature: str, body: AsyncIterator[bytes]) -> None:
        job_id = self.urls.verify(job, signature)
        async with self.database.transaction() as tx:
            cued = await predictions.change(tx, IS_OPEN & (c.job_id == job_id), cued=True)
            owner = await jobs.owner_if_running(tx, job_id)
        task = self.tasks.get(cued[0].task) if cued else None
        if task and (server := SERVERS[task.kind]).reports_by_webhook:
            await self._record(job_id, *await self._read(server, owner, body))

    async def _read(
        self, server: type[TaskServer], owner: UUID | None, body: AsyncIterator[bytes]
    ) -> tuple[Report, str | None]:
        """The report, and the key of the stored body if the worker will need its output."""
        spool, report = self.new_spool(), None
        try:
            raw = await spool.save(body, "application/json")
            with contextlib.suppress(ValueError):
                report = server.read_webhook(await spool.read_json(pieces_of(raw.path)))
            if report is None:
                raise Invalid("The body is not a prediction.")
            if owner and report.phase == Phase.SUCCEEDED:
                return report, await self.files.store(owner, None, raw.path)
        except OutputTooLarge:
            return Report(Phase.SUCCEEDED), None
        finally:
            await spool.clear()
        return report, None

    async def _record(self, job_id: UUID, report: Report, body_key: str | None) -> None:
        this = IS_OPEN & (c.job_id == job_id)
        error = report.error[:_MAX_ERROR].encode(errors="replace").decode().replace("\0", "")
        async with self.database.transaction() as tx:
            prediction = await predictions.first(tx, this, lock=True)
            earlier = (prediction and prediction.reported) or Report(Phase.WAITING)
            # Webhooks come twice, and out of order.
            if prediction and not earlier.ended:
                summary = {
                    "phase": report.phase if report.ended else Phase.RUNNING,
                    "progress": max(report.progress, earlier.progress),
                    "seconds": report.seconds,
                    "error": error,
                }
                await predictions.change(
                    tx,
                    this,
                    cued=True,
                    webhook_report=summary,
                    webhook_body_key=body_key,
                    handle=sa.func.coalesce(c.handle, str(job_id)),
                    began_at=sa.func.coalesce(c.began_at, self.clock.now()),
                )
                return
        if body_key:
            await self.files.objects.remove(body_key)
