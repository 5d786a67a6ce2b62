"""What each kind of job is to do. It is frozen at submission, and is all that a worker is told."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Self
from uuid import UUID

from pydantic import Field, TypeAdapter

from coinslot.chassis.db.database import Row
from coinslot.media_worker.director.script import Direction
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.engine.export import Composition
from coinslot.media_worker.engine.footage import Footage
from coinslot.media_worker.engine.probe import FOOTAGE

AI_MINUTES, TOKENS = "ai_minutes", "tokens"
Operation = Literal["trim", "extract_audio"]


@dataclass(frozen=True)
class Input:
    """A clip or an asset."""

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
    direction: Direction | None = None
    kind: Literal["analysis"] = "analysis"


@dataclass(frozen=True)
class Export:
    inputs: list[Input]
    composition: Composition
    retention_days: int
    assets: list[Input] = field(default_factory=list)
    kind: Literal["export"] = "export"


@dataclass(frozen=True)
class AssetEdit:
    inputs: list[Input]
    operation: Operation
    start_ms: int
    end_ms: int
    filename: str
    description: str
    storage_bytes: int
    kind: Literal["asset_edit"] = "asset_edit"


@dataclass(frozen=True)
class Import:
    url: str
    max_bytes: int
    max_seconds: int
    storage_bytes: int
    inputs: list[Input] = field(default_factory=list)
    kind: Literal["import"] = "import"


Spec = Previews | Analysis | Export | AssetEdit | Import
KINDS = (Previews.kind, Analysis.kind, Export.kind, AssetEdit.kind, Import.kind)
SPEC = TypeAdapter[Spec](Annotated[Spec, Field(discriminator="kind")])
