"""The worker's side of the director: asks about each part, and keeps the valid edits."""

import dataclasses
import json
import logging
import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from coinslot.chassis.db.database import Database
from coinslot.chassis.db.records import fetch_first
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security.sealing import Sealer
from coinslot.chassis.telemetry import tracing
from coinslot.media_worker.editor.director import script
from coinslot.media_worker.editor.director.model_call import ModelCall
from coinslot.media_worker.editor.director.models import Model
from coinslot.media_worker.editor.director.script import Direction, Part
from coinslot.media_worker.editor.editing.captions import Caption
from coinslot.media_worker.editor.editing.timeline import Edit
from coinslot.media_worker.errors import ChildFailed, TooDemanding
from coinslot.media_worker.processing.sandbox import Pipes, Sandbox, python
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tables import models

log = logging.getLogger(__name__)

_START_SECONDS = 120
_PROXIES = ("HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY")


@dataclass
class Outcome:
    parts: int
    answered: int = 0
    edits: list[Edit] = field(default_factory=list)
    rejected: int = 0
    # Counted only for answers that could be read. The others cost the user nothing.
    tokens: int = 0
    # Answers that reached the length limit, of which the whole proposals were kept.
    cut_short: int = 0
    # What the model did instead of answering.
    failure: str = ""

    def report(self) -> dict[str, object]:
        """The `director` field of the job's result."""
        status, details = "completed", []
        if self.cut_short:
            status = "partial"
            details.append(
                f"{self.cut_short} of the AI director's answers reached the length limit, so some "
                "of its edits are missing."
            )
        if self.failure:
            status = "partial" if self.answered else "failed"
            where = f" at part {self.answered + 1} of {self.parts}" if self.answered else ""
            details.append(
                f"The AI director failed{where}: its model {self.failure}. The rest is kept."
            )
        return {
            "status": status,
            "detail": " ".join(details),
            "accepted": len(self.edits),
            "rejected": self.rejected,
        }


@dataclass(frozen=True)
class Director:
    database: Database
    settings: Settings

    async def direct(
        self, sandbox: Sandbox, direction: Direction, lines: Sequence[Caption], duration_ms: int
    ) -> Outcome:
        """If the model fails, the outcome says so, and the job still completes."""
        parts = script.parts(lines, duration_ms, direction.part_characters)
        outcome = Outcome(len(parts))
        seconds = _START_SECONDS + len(parts) * self.settings.director_timeout_seconds
        try:
            if not (call := await self._model_call(direction)):
                return dataclasses.replace(outcome, failure="has been deleted")
            # Behind a proxy the guard would see only the proxy's address.
            passed_on = ("SSL_", *(_PROXIES if call.networks is None else ()))
            env = {n: value for n, value in os.environ.items() if n.upper().startswith(passed_on)}
            command = python("coinslot.media_worker.editor.director.model_child")
            patient = dataclasses.replace(sandbox, seconds=seconds)
            async with patient.run("ask", command, fed=True, env=env) as child:
                child.stdin.write(pickle.dumps(call))
                for part in parts:
                    if not outcome.failure:
                        await _consult(child, direction, part, duration_ms, outcome)
                child.stdin.write(pickle.dumps(""))
                child.stdin.close()
        except (ChildFailed, TooDemanding, SetupError) as error:
            log.warning("director could not ask", extra={"cause": str(error)})
        if outcome.answered < outcome.parts:
            outcome.failure = outcome.failure or "could not be asked"
            log.warning("director failed", extra={"cause": outcome.failure})
        return outcome

    async def _model_call(self, direction: Direction) -> ModelCall | None:
        async with self.database.transaction() as tx:
            query = sa.select(models).where(models.c.id == direction.model_id)
            if not (model := await fetch_first(tx, Model, query)):
                return None
        key = Sealer(self.settings.secret_key).open(model.sealed_key) if model.sealed_key else b""
        return ModelCall(
            model.provider,
            model.base_url,
            model.model,
            key.decode(),
            self.settings.allowed_networks if model.project_id else None,
            self.settings.director_timeout_seconds,
        )


async def _consult(
    child: Pipes, direction: Direction, part: Part, duration_ms: int, outcome: Outcome
) -> None:
    with tracing.client_span("ext.model.complete", {}):
        child.stdin.write(pickle.dumps(script.prompt(direction, part, duration_ms)))
        line = await child.stdout.readline()
    cut = False
    try:
        answer: dict[str, Any] = json.loads(line) if line else {"failed": "could not be asked"}
        if "failed" in answer:
            outcome.failure = answer["failed"]
            return
        text = script.finished_part(answer["text"]) if (cut := answer["cut"]) else answer["text"]
        judged = script.read(text, part, direction, duration_ms)
    except ValueError:
        unreadable = "gave an answer that could not be read"
        outcome.failure = "reached its length limit before it gave an edit" if cut else unreadable
        return
    outcome.cut_short += cut
    outcome.answered += 1
    outcome.tokens += answer["tokens"]
    outcome.edits += filter(None, judged)
    outcome.rejected += judged.count(None)
