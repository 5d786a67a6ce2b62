"""The work of each kind of job.

A task changes no project. It returns a function that does, which is called in the transaction
that completes the job.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import accumulate, pairwise
from typing import Any
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Row, Transaction
from coinslot.media_worker.director.directing import Director
from coinslot.media_worker.director.script import Direction
from coinslot.media_worker.editing import captions, placements, proposals
from coinslot.media_worker.editing.captions import Caption
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editing.proposals import Speech
from coinslot.media_worker.engine import export, previews
from coinslot.media_worker.engine.footage import Source
from coinslot.media_worker.engine.sandbox import Progress, Sandbox
from coinslot.media_worker.engine.scratch import Scratch
from coinslot.media_worker.jobs.specs import (
    TOKENS,
    Analysis,
    AssetEdit,
    Export,
    Import,
    Input,
    Previews,
    Spec,
)
from coinslot.media_worker.projects import analyses
from coinslot.media_worker.projects.analyses import Findings
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.speech.order import Endpoint, Model
from coinslot.media_worker.speech.transcription import transcribe
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import clips, jobs
from coinslot.media_worker.worker.arrivals import Arrivals
from coinslot.media_worker.worker.bench import Bench, Record

# Enough to download and convert a model, too.
_BASE_SECONDS = 600


@dataclass(frozen=True)
class Tasks:
    files: Files
    scratch: Scratch
    recogniser: Model | Endpoint
    director: Director
    arrivals: Arrivals
    time_factor: float
    clock: Clock

    async def perform(self, job: Row, spec: Spec, progress: Progress) -> Record:
        if isinstance(spec, Analysis) and spec.mode is Mode.MANUAL:
            # The user makes the edits, and nothing is transcribed.
            return lambda tx, project: analyses.record(tx, project, job.id, {})
        length_seconds = sum(item.footage.duration_ms for item in spec.inputs) / 1000
        # A download may be as slow as watching it.
        seconds = (
            spec.max_seconds if isinstance(spec, Import) else self.time_factor * length_seconds
        )
        async with self.scratch.sandbox(_BASE_SECONDS + seconds) as box:
            bench = Bench(job, box, [await self._fetch(i, box) for i in spec.inputs], progress)
            match spec:
                case Previews():
                    return await self._preview(bench, spec)
                case Analysis():
                    return await self._analyse(bench, spec)
                case Export():
                    return await self._export(bench, spec)
                case AssetEdit():
                    return await self.arrivals.edited(bench, spec)
                case Import():
                    return await self.arrivals.imported(bench, spec)

    async def _fetch(self, item: Input, sandbox: Sandbox) -> Source:
        return Source(await self.files.objects.fetch(item.key, sandbox.folder), item.footage)

    async def _preview(self, bench: Bench, spec: Previews) -> Record:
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

    async def _analyse(self, bench: Bench, spec: Analysis) -> Record:
        settings = spec.settings
        heard = await transcribe(
            bench.sandbox, bench.sources, self.recogniser, settings.language, bench.progress
        )
        by_clip = {
            clip.id: await asyncio.to_thread(_findings, speech, clip.footage.duration_ms, settings)
            for clip, speech in zip(spec.inputs, heard, strict=True)
        }
        if spec.direction:
            return await self._direct(bench, spec.inputs, spec.direction, by_clip)
        return lambda tx, project: analyses.record(tx, project, bench.job.id, by_clip)

    async def _direct(
        self,
        bench: Bench,
        inputs: Sequence[Input],
        direction: Direction,
        found: dict[UUID, Findings],
    ) -> Record:
        """The director sees one timeline, and its edits are kept by clip as the others are."""
        job, edges = bench.job, [0, *accumulate(clip.footage.duration_ms for clip in inputs)]
        spans = {clip.id: span for clip, span in zip(inputs, pairwise(edges), strict=True)}
        lines = [
            Caption(start_ms + offset_ms, end_ms + offset_ms, text)
            for clip_id, (offset_ms, _) in spans.items()
            for start_ms, end_ms, text in found[clip_id].captions
        ]
        outcome = await self.director.direct(bench.sandbox, direction, lines, edges[-1])
        lengths_ms = {prop.id: prop.material.duration_ms for prop in direction.props}
        for edit in outcome.edits:
            length_ms = lengths_ms[edit.asset_id] if edit.asset_id else 0
            for clip_id, span in spans.items():
                if part := placements.part_within(edit, span, length_ms):
                    found[clip_id].edits.append(part)

        async def record(tx: Transaction, project: Project) -> dict[str, Any]:
            await analyses.record(tx, project, job.id, found)
            # It commits with the result, and settlement captures it once, whoever dies when.
            costs = job.costs | {TOKENS: min(1000 * outcome.tokens, job.costs[TOKENS])}
            await tx.execute(jobs.update().values(costs=costs).where(jobs.c.id == job.id))
            return {"director": outcome.report()}

        return record

    async def _export(self, bench: Bench, spec: Export) -> Record:
        assets = {asset.id: await self._fetch(asset, bench.sandbox) for asset in spec.assets}
        video = await export.render(
            bench.sandbox, bench.sources, spec.composition, bench.progress, assets
        )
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


def _findings(speech: Speech, duration_ms: int, settings: AnalysisSettings) -> Findings:
    edits = proposals.propose(speech, duration_ms, settings)
    takes = [(e.start_ms, e.end_ms) for e in edits if e.reason in proposals.RETAKES]
    lines = captions.lines(proposals.masked(speech.words, settings.censor_words), takes)
    return Findings(speech.language if speech.words else "", speech.words, edits, list(lines))
