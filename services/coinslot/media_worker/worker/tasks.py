"""The work of each kind of job.

A task changes no project. It returns a function that does, which is called in the transaction
that completes the job.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from coinslot.chassis.clock import Clock
from coinslot.chassis.database import Transaction
from coinslot.media_worker.editing import captions, proposals
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editing.proposals import Speech
from coinslot.media_worker.engine import export, previews
from coinslot.media_worker.engine.footage import Source
from coinslot.media_worker.engine.sandbox import Progress, Sandbox
from coinslot.media_worker.engine.scratch import Scratch
from coinslot.media_worker.jobs.specs import Analysis, Export, Previews, Spec
from coinslot.media_worker.projects import analyses
from coinslot.media_worker.projects.analyses import Findings
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.speech.order import Endpoint, Model
from coinslot.media_worker.speech.transcription import transcribe
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import Row, clips

# It returns what the job's own row keeps of the result.
Record = Callable[[Transaction, Project], Awaitable[dict[str, Any] | None]]

# Enough to download and convert a model, too.
_BASE_SECONDS = 600


@dataclass(frozen=True)
class _Bench:
    """What every task works with."""

    job: Row
    sandbox: Sandbox
    sources: list[Source]
    progress: Progress


@dataclass(frozen=True)
class Tasks:
    files: Files
    scratch: Scratch
    recogniser: Model | Endpoint
    time_factor: float
    clock: Clock

    async def perform(self, job: Row, spec: Spec, progress: Progress) -> Record:
        if isinstance(spec, Analysis) and spec.mode is Mode.MANUAL:
            return _nothing
        length_seconds = sum(item.footage.duration_ms for item in spec.inputs) / 1000
        async with self.scratch.sandbox(_BASE_SECONDS + self.time_factor * length_seconds) as box:
            sources = [
                Source(await self.files.objects.fetch(item.key, box.folder), item.footage)
                for item in spec.inputs
            ]
            bench = _Bench(job, box, sources, progress)
            match spec:
                case Previews():
                    return await self._preview(bench, spec)
                case Analysis():
                    return await self._analyse(bench, spec)
                case Export():
                    return await self._export(bench, spec)

    async def _preview(self, bench: _Bench, spec: Previews) -> Record:
        [source], [clip] = bench.sources, spec.inputs
        made = {
            "thumbnail_key": await previews.thumbnail(bench.sandbox, source),
            "waveform_key": await previews.waveform(bench.sandbox, source),
            "proxy_key": await previews.proxy(bench.sandbox, source, bench.progress),
        }
        keys = {
            column: await self.files.store(bench.job.user_id, bench.job.project_id, path)
            for column, path in made.items()
            if path
        }

        async def record(tx: Transaction, _: Project) -> None:
            for key in keys.values():
                await self.files.keep(tx, key)
            await tx.execute(clips.update().values(keys).where(clips.c.id == clip.id))

        return record

    async def _analyse(self, bench: _Bench, spec: Analysis) -> Record:
        settings = spec.settings
        heard = await transcribe(
            bench.sandbox, bench.sources, self.recogniser, settings.language, bench.progress
        )
        by_clip = {
            clip.id: await asyncio.to_thread(_findings, speech, clip.footage.duration_ms, settings)
            for clip, speech in zip(spec.inputs, heard, strict=True)
        }
        return lambda tx, project: analyses.record(tx, project, bench.job.id, by_clip)

    async def _export(self, bench: _Bench, spec: Export) -> Record:
        video = await export.render(bench.sandbox, bench.sources, spec.composition, bench.progress)
        size_bytes = video.path.stat().st_size
        key = await self.files.store(bench.job.user_id, bench.job.project_id, video.path)

        async def record(tx: Transaction, _: Project) -> dict[str, Any]:
            expires_at = self.clock.now() + timedelta(days=spec.retention_days)
            await self.files.keep(tx, key, until=expires_at)
            return {
                "key": key,
                "expires_at": expires_at.isoformat(),
                "size_bytes": size_bytes,
                "duration_ms": video.duration_ms,
                "watermarked": bool(spec.composition.watermark),
                **video.size._asdict(),
            }

        return record


async def _nothing(_tx: Transaction, _project: Project) -> None:
    """In the manual mode the user makes the edits, and nothing is transcribed."""


def _findings(speech: Speech, duration_ms: int, settings: AnalysisSettings) -> Findings:
    edits = proposals.propose(speech, duration_ms, settings)
    takes = [(e.start_ms, e.end_ms) for e in edits if e.reason in proposals.RETAKES]
    lines = captions.lines(proposals.masked(speech.words, settings.censor_words), takes)
    return Findings(speech.language if speech.words else "", speech.words, edits, list(lines))
