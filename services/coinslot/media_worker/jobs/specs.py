"""What each kind of job is to do. It is frozen at submission, and is all that a worker is told."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self
from uuid import UUID

from pydantic import Field, TypeAdapter

from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.engine.export import Composition
from coinslot.media_worker.engine.footage import Footage
from coinslot.media_worker.engine.probe import FOOTAGE
from coinslot.media_worker.tables import Row


@dataclass(frozen=True)
class Input:
    id: UUID
    key: str
    footage: Footage

    @classmethod
    def of(cls, clip: Row) -> Self:
        return cls(clip.id, clip.file_key, FOOTAGE.validate_python(clip.footage))


@dataclass(frozen=True)
class Previews:
    inputs: list[Input]
    kind: Literal["previews"] = "previews"


@dataclass(frozen=True)
class Analysis:
    inputs: list[Input]
    mode: Mode
    settings: AnalysisSettings
    kind: Literal["analysis"] = "analysis"


@dataclass(frozen=True)
class Export:
    inputs: list[Input]
    composition: Composition
    retention_days: int
    kind: Literal["export"] = "export"


Spec = Previews | Analysis | Export
KINDS = (Previews.kind, Analysis.kind, Export.kind)
SPEC = TypeAdapter[Spec](Annotated[Spec, Field(discriminator="kind")])
