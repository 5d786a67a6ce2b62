"""Takes one prediction from wherever its record says it is, to its outcome.

    no attempt ─► attempt recorded ─► handle stored ─► ended
         ▲─── busy ────┘ └─ reply lost: look it up, or fail for free

A job is submitted again only after the server has said that it did not take it.
"""

import asyncio
import logging
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from yarl import URL

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Transient
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import backoff, logging_failure
from coinslot.media_worker.jobs.store import Job, Status
from coinslot.media_worker.remote import errors
from coinslot.media_worker.remote.json_paths import replaced
from coinslot.media_worker.remote.lease import PredictionLease
from coinslot.media_worker.remote.outcomes import Outcome
from coinslot.media_worker.remote.outputs import OutputCopier, OutputSource
from coinslot.media_worker.remote.servers.connection import Connection, digest_of
from coinslot.media_worker.remote.servers.interface import (
    LostSubmission,
    Phase,
    PredictionRequest,
    Report,
    TaskServer,
)
from coinslot.media_worker.remote.spool import Spool, pieces_of
from coinslot.media_worker.remote.task_job import TaskJob
from coinslot.media_worker.remote.webhooks import WebhookUrls
from coinslot.media_worker.storage.files import LINK_LIFE
from coinslot.media_worker.storage.objects import Objects

log = logging.getLogger(__name__)

_submitted = metrics.counter("coinslot.tasks.submitted", "Submissions, by task and answer.")

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 5.0
# A server that is restarting refuses connections for a while. One that is down shouldn't hold
# each job for the task's whole time limit.
_UNREACHABLE_WAIT = timedelta(minutes=2)
_LOOKUPS = 5
_POLLS_AFTER_CANCELLING = 8
# A worker that hears of a cancellation later than this can't tell whether the work had begun.
_PROMPT = timedelta(seconds=10)


class _Unwanted(Exception):
    """The job was cancelled or erased."""


@dataclass
class Follower:
    lease: PredictionLease
    connection: Connection
    server: TaskServer
    spool: Spool
    copier: OutputCopier
    # The storage, with links as the task's server can reach them.
    objects: Objects
    webhook_urls: WebhookUrls
    clock: Clock
    # True while the work would be lost if this process stopped.
    irreplaceable: bool = False

    async def outcome(self, job: Job | None, spec: TaskJob | None) -> Outcome:
        try:
            if not (job and spec and job.status == Status.RUNNING):
                raise _Unwanted
            report = None if self.lease.prediction.submitted_at else await self._submit(job, spec)
            if not (report and report.ended):
                await self._find_if_lost()
                self.irreplaceable = False
                report = await self._wait_for_end(job)
            return await self._collect(job, report)
        except _Unwanted:
            self.irreplaceable = False
            return Outcome(seconds=await self._stop())

    @property
    def _time_limit(self) -> timedelta:
        return timedelta(seconds=self.connection.task.time_limit_seconds)

    async def _submit(self, job: Job, spec: TaskJob) -> Report | None:
        """None if the reply was lost."""
        refusals, reached_at = 0, self.clock.now()
        while True:
            request = self._request(job, spec)
            self.irreplaceable = True
            timed = spec.per_second is not None
            if not await self.lease.record_attempt(digest_of(request.input), timed=timed):
                raise _Unwanted
            try:
                handle, report = await self._send(request)
            except errors.ServerBusy as busy:
                _submitted.add(1, {"task": job.task, "answer": "busy"})
                await self.lease.record(submitted_at=None)
                self.irreplaceable = False
                now, refusals = self.clock.now(), refusals + 1
                if not isinstance(busy, errors.ServerUnreachable):
                    reached_at = now
                waited = now - self.lease.prediction.created_at
                if waited >= self._time_limit or now - reached_at >= _UNREACHABLE_WAIT:
                    raise errors.TaskUnavailable(busy.detail) from None
                await self.lease.news.wait(max(_pause(refusals), busy.retry_after_seconds))
                continue
            except Transient as error:
                _submitted.add(1, {"task": job.task, "answer": "lost"})
                log.warning("reply lost", extra={"job_id": str(job.id), "cause": error.detail})
                if self.server.synchronous and self._is_overdue():
                    raise errors.TaskTimedOut from None
                return None
            _submitted.add(1, {"task": job.task, "answer": "taken"})
            if handle:
                await self.lease.record(handle=handle)
            return report

    def _request(self, job: Job, spec: TaskJob) -> PredictionRequest:
        until = self.clock.now() + self._time_limit + LINK_LIFE
        links = ((file.path, self.objects.download_url(file.key, until)) for file in spec.files)
        webhook_url = self.webhook_urls.of(job.id)
        return PredictionRequest(job.id, job.user_id, replaced(spec.input, links), webhook_url)

    async def _send(self, request: PredictionRequest) -> tuple[str, Report]:
        if not self.server.synchronous:
            return await self.server.submit(request, self.spool)
        call = asyncio.create_task(self.server.submit(request, self.spool))
        unwanted = asyncio.create_task(self.lease.unwanted.wait())
        try:
            await asyncio.wait([call, unwanted], return_when=asyncio.FIRST_COMPLETED)
        finally:
            unwanted.cancel()
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)
        if call.cancelled():
            raise _Unwanted
        handle, report = call.result()
        return handle, replace(report, seconds=self._seconds_since_submission(self.clock.now()))

    async def _find_if_lost(self) -> None:
        """A prediction may take a moment to show in the server's list, or to send its webhook."""
        prediction, lookups = self.lease.prediction, 0
        while not self.lease.prediction.handle:
            self.irreplaceable = False
            if lookups == _LOOKUPS or not (prediction.submitted_at and prediction.input_digest):
                raise errors.TaskLost("the server has no trace of the submission")
            url = self.webhook_urls.of(prediction.job_id)
            lost = LostSubmission(url, prediction.input_digest, prediction.submitted_at)
            try:
                candidates = await self.server.find(lost, self.spool)
            except Transient as error:
                if self._is_overdue():
                    raise errors.TaskLost(error.detail) from None
                await self.clock.sleep(_LONGEST_PAUSE_SECONDS)
                continue
            if candidates is None:
                raise errors.TaskLost("the reply was lost, and the server can't be searched")
            lookups += 1
            # By the end of the pause, other jobs have stored the handles that are theirs.
            await self.lease.news.wait(_pause(lookups))
            await self.lease.adopt(candidates)

    async def _wait_for_end(self, job: Job) -> Report:
        told, polls = job.progress, 0
        while not self.lease.unwanted.is_set():
            report = await self._poll()
            if report and report.ended:
                return report
            if report and report.phase == Phase.RUNNING:
                progress = min(round(report.progress, 2), 0.99)
                if progress > told or not self.lease.prediction.began_at:
                    await self.lease.record_running(job, progress if progress > told else None)
                    told = max(told, progress)
            if self._is_overdue():
                await self._cancel()
                raise errors.TaskTimedOut
            polls += 1
            # The pause grows slowly, so that a short job isn't kept waiting.
            await self.lease.news.wait(_pause(1 + polls // 4))
        raise _Unwanted

    async def _poll(self) -> Report | None:
        """None if the server gave no answer."""
        await self.spool.clear()
        pushed = (await self.lease.refresh()).reported if self.server.reports_by_webhook else None
        if pushed and pushed.ended:
            return pushed
        try:
            polled = await self.server.poll(self.lease.prediction.handle or "", self.spool)
        except Transient as error:
            log.info("poll failed", extra={"cause": error.detail})
            return pushed
        return polled if polled.ended else pushed or polled

    async def _collect(self, job: Job, report: Report) -> Outcome:
        if report.phase != Phase.SUCCEEDED:
            raise errors.TaskFailed(self.connection.safe_text(report.error) or report.phase)
        seconds, began_at = report.seconds, self.lease.prediction.began_at
        if seconds is None:
            seconds = (self.clock.now() - began_at).total_seconds() if began_at else 0
        output = await self._webhook_output() if self.server.reports_by_webhook else report.output
        source = OutputSource(self.server, URL(self.connection.task.url).origin())
        value, files = await self.copier.copy(job.user_id, output, source, self.spool)
        return Outcome(max(seconds, 0), value, files)

    async def _webhook_output(self) -> object:
        if not (key := self.lease.prediction.webhook_body_key):
            raise errors.OutputTooLarge
        folder = await self.spool.folder()
        path = await self.lease.outlasting_outages(lambda: self.objects.fetch(key, folder))
        report = self.server.read_webhook(await self.spool.read_json(pieces_of(path)))
        return report and report.output

    async def _stop(self) -> float:
        """Stop the remote work, and return the seconds of it that came before the cancellation."""
        job, prediction = await self.lease.job(), await self.lease.refresh()
        cancelled_at = job.updated_at if job else self.clock.now()
        most = self._seconds_since_submission(cancelled_at)
        prompt = self.clock.now() - cancelled_at <= _PROMPT
        if self.server.synchronous or not prediction.submitted_at:
            return most if prompt else 0
        await self._find_if_lost()
        before = await self._poll()
        began_at = self.lease.prediction.began_at
        had_begun = began_at or (prompt and before and before.phase != Phase.WAITING)
        last = before if before and before.ended else await self._cancel()
        if not had_begun or (last and last.phase == Phase.FAILED):
            return 0
        if last and last.seconds is not None:
            return min(last.seconds, most)
        return max((cancelled_at - began_at).total_seconds(), 0) if began_at else 0

    async def _cancel(self) -> Report | None:
        """The last report, if the prediction ends soon. Its slot stays taken until then."""
        asked = False
        for polls in range(1, _POLLS_AFTER_CANCELLING + 1):
            if not asked:
                with logging_failure("cancel_prediction"):
                    await self.server.cancel(self.lease.prediction.handle or "", self.spool)
                    asked = True
            try:
                report = await self._poll()
            except Error:
                return None
            if report and report.ended:
                return report
            await self.lease.news.wait(_pause(polls))
        return None

    def _seconds_since_submission(self, moment: datetime) -> float:
        submitted_at = self.lease.prediction.submitted_at or moment
        return max((moment - submitted_at).total_seconds(), 0)

    def _is_overdue(self) -> bool:
        return self._seconds_since_submission(self.clock.now()) >= self._time_limit.total_seconds()


def _pause(tries: int) -> float:
    return backoff(tries, _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
