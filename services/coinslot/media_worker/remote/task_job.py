"""What is stored of a task's job: its spec, and its output."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, ClassVar

from google.protobuf.json_format import ParseDict
from google.protobuf.struct_pb2 import Value
from pydantic import BaseModel

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.jobs.kind import JobSpec, Result
from coinslot.media_worker.remote.inputs import price_milli
from coinslot.media_worker.remote.json_paths import JsonPath, replaced
from coinslot.media_worker.storage.files import Files


@dataclass(frozen=True)
class InputFile:
    path: JsonPath
    key: str


class OutputFile(BaseModel, frozen=True):
    path: JsonPath
    key: str
    content_type: str
    size_bytes: int


class Output(BaseModel, frozen=True):
    """A completed job's result."""

    # With null in place of each file.
    value: Any
    files: list[OutputFile]
    expires_at: datetime


@dataclass(frozen=True)
class TaskJob(JobSpec):
    """The price is frozen here, so a change to the catalog leaves submitted jobs as they were."""

    kind: ClassVar[str] = "task"

    input: dict[str, Any]
    files: list[InputFile]
    unit: str
    # With the price factors applied. None for a fixed price.
    per_second: Decimal | None
    storage_bytes: int
    retention_days: int

    def cost_milli(self, seconds: float, held_milli: int) -> int:
        if self.per_second is None:
            return held_milli
        return min(price_milli(self.per_second * Decimal(f"{seconds:.6f}")), held_milli)

    @staticmethod
    def reply_fields(result: Result, files: Files, /) -> Mapping[str, Any]:
        output = Output.model_validate(result)
        urls = {file.path: files.url(file.key, output.expires_at) for file in output.files}
        return {
            "output": ParseDict(replaced(output.value, urls.items()), Value()),
            "files": [
                pb.OutputFile(
                    url=urls[f.path], content_type=f.content_type, size_bytes=f.size_bytes
                )
                for f in output.files
            ],
            "output_expires_at": timestamp(output.expires_at),
        }
