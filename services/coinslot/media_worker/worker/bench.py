"""What every task works with, and what it gives back."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from coinslot.chassis.db.database import Row, Transaction
from coinslot.media_worker.engine.footage import Source
from coinslot.media_worker.engine.sandbox import Progress, Sandbox

# It gets the job's project, if it has one, and returns what the job's row keeps of the result.
Record = Callable[[Transaction, Any], Awaitable[dict[str, Any] | None]]


@dataclass(frozen=True)
class Bench:
    job: Row
    sandbox: Sandbox
    sources: list[Source]
    progress: Progress
