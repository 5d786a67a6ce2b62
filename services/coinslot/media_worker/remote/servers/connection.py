"""Calls to a task's server, and what their statuses mean."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from coinslot.catalog.tasks import Task
from coinslot.chassis.errors import Error, UpstreamFailed
from coinslot.chassis.http import HttpClient
from coinslot.media_worker.remote.errors import InputRefused, ServerBusy, TaskFailed
from coinslot.media_worker.remote.spool import PIECE_BYTES, Spool

_MAX_COMPLAINT = 300
_MAX_RETRY_AFTER_SECONDS = 60
_URL = re.compile(r"[a-z][a-z0-9+.-]{0,15}://\S+", re.IGNORECASE)


@dataclass(frozen=True)
class Answer:
    status: int
    headers: Mapping[str, str]
    # None if the body is not JSON.
    body: Any

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def fields(self) -> Mapping[str, Any]:
        return self.body if isinstance(self.body, dict) else {}

    def busy(self) -> ServerBusy:
        seconds = self.headers.get("retry-after", "").strip()
        wait = float(seconds) if seconds.isdecimal() else 0
        return ServerBusy(f"it answered {self.status}", min(wait, _MAX_RETRY_AFTER_SECONDS))


@dataclass(frozen=True)
class Connection:
    task: Task
    http: HttpClient
    key: str = field(default="", repr=False)

    def url(self, path: str) -> str:
        return f"{self.task.url.rstrip('/')}/{path}"

    def authorization(self, scheme: str = "Bearer") -> dict[str, str]:
        return {"authorization": f"{scheme} {self.key}"} if self.key else {}

    async def call(self, method: str, url: str, spool: Spool, **options: Any) -> Answer:
        async with self.http.stream(method, url, read_bufsize=PIECE_BYTES, **options) as response:
            return await answer_of(response, spool)

    def refusal(self, answer: Answer) -> Error:
        """The error for a submission, or a request for its result, that got no 2xx."""
        if answer.status == 429:
            return answer.busy()
        if answer.status in (400, 413, 422):
            cause = self.safe_text(_complaint(answer.fields))
            return InputRefused(f"The model refused the input{': ' * bool(cause)}{cause}.")
        kind = UpstreamFailed if answer.status >= 500 else TaskFailed
        return kind(f"it answered {answer.status}")

    def safe_text(self, text: str) -> str:
        """A server's words, without what they may quote: our key, and signed URLs."""
        text = _URL.sub("(a URL)", text.replace(self.key, "…") if self.key else text)
        printable = "".join(c if c.isprintable() else " " for c in text[:_MAX_COMPLAINT])
        return printable.strip().rstrip(".")


async def answer_of(response: aiohttp.ClientResponse, spool: Spool) -> Answer:
    try:
        body = await spool.read_json(response.content.iter_chunked(PIECE_BYTES))
    except ValueError:
        body = None
    return Answer(response.status, response.headers, body)


def digest_of(values: object) -> str:
    """Tells one input from another without keeping it."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()


def _complaint(body: Mapping[str, Any]) -> str:
    detail = body.get("detail") or body.get("error") or body.get("message")
    if isinstance(detail, list):
        # FastAPI's shape, which Cog and fal use.
        faults = [fault for fault in detail[:5] if isinstance(fault, dict)]
        return "; ".join(f"{_last(f.get('loc'))}{f.get('msg', '')}" for f in faults)
    return detail if isinstance(detail, str) else ""


def _last(place: object) -> str:
    return f"{place[-1]}: " if isinstance(place, list) and place else ""
