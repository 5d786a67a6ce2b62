"""The job that makes a new asset from part of another, or from its sound."""

from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import ClassVar, Literal

from coinslot.media_worker.assets import media
from coinslot.media_worker.assets.inputs import Input, sandbox_with
from coinslot.media_worker.assets.results import store_asset
from coinslot.media_worker.jobs.kind import Attempt, JobKind, SaveResult

Operation = Literal["trim", "extract_audio"]


@dataclass(frozen=True)
class AssetEdit(JobKind):
    kind: ClassVar[str] = "asset_edit"

    inputs: list[Input]
    operation: Operation
    start_ms: int
    end_ms: int
    filename: str
    description: str
    storage_bytes: int

    async def run(self, attempt: Attempt) -> SaveResult:
        span, trim = (self.start_ms, self.end_ms), self.operation == "trim"
        async with sandbox_with(attempt, self.inputs) as (sandbox, [source]):
            made = await media.excerpt(sandbox, source, *span, attempt.progress, with_picture=trim)
            stem = self.filename.removesuffix(PurePosixPath(self.filename).suffix)[:240]
            name = f"{stem} ({'trimmed' if trim else 'audio'}){made.source.path.suffix}".strip()
            return await store_asset(attempt, made, name, self.description, self.storage_bytes)
