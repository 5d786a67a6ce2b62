"""The stored media that a job reads, and the sandbox in which the job reads it."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self
from uuid import UUID

from coinslot.media_worker.errors import NotUploaded
from coinslot.media_worker.jobs.kind import Attempt
from coinslot.media_worker.processing.footage import Footage, Source
from coinslot.media_worker.processing.mix import with_mix
from coinslot.media_worker.processing.sandbox import Sandbox

# Every child process gets this long: enough to download and convert a speech model.
BASE_SECONDS = 600


class ClipOrAsset(Protocol):
    @property
    def id(self) -> UUID: ...
    @property
    def file_key(self) -> str | None: ...
    @property
    def footage(self) -> Footage | None: ...


@dataclass(frozen=True)
class Input:
    """A confirmed clip or asset, as a job's spec stores it."""

    id: UUID
    key: str
    footage: Footage

    @classmethod
    def of(cls, media: ClipOrAsset) -> Self:
        if not (media.file_key and media.footage):
            raise NotUploaded
        return cls(media.id, media.file_key, media.footage)

    async def fetch(self, attempt: Attempt, sandbox: Sandbox) -> Source:
        path = await attempt.files.objects.fetch(self.key, sandbox.folder)
        return await with_mix(sandbox, Source(path, self.footage))


@contextlib.asynccontextmanager
async def sandbox_with(
    attempt: Attempt, inputs: Sequence[Input]
) -> AsyncIterator[tuple[Sandbox, list[Source]]]:
    """A sandbox whose time limit grows with the inputs' length, and the inputs as local files."""
    length_seconds = sum(item.footage.duration_ms for item in inputs) / 1000
    seconds = BASE_SECONDS + attempt.settings.media_time_factor * length_seconds
    async with attempt.scratch.sandbox(seconds) as sandbox:
        yield sandbox, [await item.fetch(attempt, sandbox) for item in inputs]
