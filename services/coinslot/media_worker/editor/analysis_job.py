"""The job that transcribes a project's clips, and proposes edits and captions for them."""

import asyncio
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import ClassVar
from uuid import UUID

from coinslot.catalog import TOKENS
from coinslot.chassis.db.database import Transaction
from coinslot.media_worker.assets.inputs import Input, sandbox_with
from coinslot.media_worker.editor.director.directing import Director, Outcome
from coinslot.media_worker.editor.director.script import Direction
from coinslot.media_worker.editor.editing import placements, proposals
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editor.editing.proposals import Speech
from coinslot.media_worker.editor.projects import analyses, store
from coinslot.media_worker.editor.projects.analyses import Findings
from coinslot.media_worker.editor.speech.transcription import recogniser_of, transcribe
from coinslot.media_worker.jobs.kind import Attempt, JobKind, Result, SaveResult
from coinslot.media_worker.jobs.store import lower_cost
from coinslot.media_worker.processing.sandbox import Sandbox


@dataclass(frozen=True)
class Analysis(JobKind):
    kind: ClassVar[str] = analyses.JOB_KIND

    inputs: list[Input]
    mode: Mode
    settings: AnalysisSettings
    direction: Direction | None = None

    async def run(self, attempt: Attempt) -> SaveResult:
        job = attempt.job
        # In manual mode the user makes the edits, and nothing is transcribed.
        found, outcome = ({}, None) if self.mode is Mode.MANUAL else await self._analyse(attempt)

        async def save(tx: Transaction) -> Result | None:
            project = await store.load(tx, job.user_id, job.project_id)
            await analyses.record(tx, project, job.id, found)
            if outcome is None:
                return None
            await lower_cost(tx, job, TOKENS, 1000 * outcome.tokens)
            return {"director": outcome.report()}

        return save

    @staticmethod
    def notification_body(result: Result, /) -> str:
        return str(result.get("director", {}).get("detail", ""))

    async def _analyse(self, attempt: Attempt) -> tuple[dict[UUID, Findings], Outcome | None]:
        recogniser = recogniser_of(attempt.settings)
        async with sandbox_with(attempt, self.inputs) as (sandbox, sources):
            speeches = await transcribe(
                sandbox,
                sources,
                recogniser,
                self.settings.language,
                attempt.progress,
                with_fillers=self.settings.cut_filler_words,
            )
            found = {
                clip.id: await asyncio.to_thread(self._findings, speech, clip.footage.duration_ms)
                for clip, speech in zip(self.inputs, speeches, strict=True)
            }
            if not self.direction:
                return found, None
            director = Director(attempt.database, attempt.settings)
            return found, await self._direct(director, sandbox, self.direction, found)

    def _findings(self, speech: Speech, duration_ms: int) -> Findings:
        edits = proposals.propose(speech, duration_ms, self.settings)
        lines = proposals.caption_lines(speech, duration_ms, self.settings, edits)
        return Findings(speech.language if speech.words else "", speech.words, edits, lines)

    async def _direct(
        self,
        director: Director,
        sandbox: Sandbox,
        direction: Direction,
        found: dict[UUID, Findings],
    ) -> Outcome:
        """Show the director the clips as one timeline, and add its edits to their findings."""
        edges = [0, *accumulate(clip.footage.duration_ms for clip in self.inputs)]
        spans = {clip.id: span for clip, span in zip(self.inputs, pairwise(edges), strict=True)}
        lines = [
            Caption(start_ms + offset_ms, end_ms + offset_ms, text)
            for clip_id, (offset_ms, _) in spans.items()
            for start_ms, end_ms, text in found[clip_id].captions
        ]
        outcome = await director.direct(sandbox, direction, lines, edges[-1])
        lengths_ms = {prop.id: prop.material.duration_ms for prop in direction.props}
        for edit in outcome.edits:
            length_ms = lengths_ms[edit.asset_id] if edit.asset_id else 0
            for clip_id, span in spans.items():
                if part := placements.part_within(edit, span, length_ms):
                    found[clip_id].edits.append(part)
        return outcome
