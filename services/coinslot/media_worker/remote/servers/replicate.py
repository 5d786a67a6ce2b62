"""Replicate. A handle is a prediction's id."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any
from urllib.parse import quote, urlsplit

from coinslot.chassis.errors import SetupError, UpstreamFailed
from coinslot.chassis.security.addresses import is_listed
from coinslot.media_worker.remote.errors import TaskLost
from coinslot.media_worker.remote.servers.cog import report_of
from coinslot.media_worker.remote.servers.connection import Answer, Connection, digest_of
from coinslot.media_worker.remote.servers.interface import (
    LostSubmission,
    PredictionRequest,
    Report,
    TaskServer,
)
from coinslot.media_worker.remote.spool import Spool

_CLOCK_SKEW = timedelta(seconds=5)
_MAX_PAGES = 20
_SHORTEST_DEADLINE_SECONDS = 5


class Replicate(TaskServer):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        name, _, self._version = connection.task.model.partition(":")
        self._model = name
        self._path = name if name.startswith("deployments/") else f"models/{name}"

    async def submit(self, request: PredictionRequest, spool: Spool) -> tuple[str, Report]:
        task = self._connection.task
        body: dict[str, Any] = {"input": request.input}
        if self._version:
            body["version"] = self._version
        # Replicate refuses a webhook that is not HTTPS. Polling alone is enough.
        if request.webhook_url.startswith("https:") or task.url.startswith("http:"):
            body |= {"webhook": request.webhook_url, "webhook_events_filter": ["completed"]}
        # So that a prediction which we lose track of stops costing money.
        deadline = {"cancel-after": f"{max(task.time_limit_seconds, _SHORTEST_DEADLINE_SECONDS)}s"}
        path = "predictions" if self._version else f"{self._path}/predictions"
        answer = await self._call("POST", path, spool, deadline, json=body)
        if not answer.ok:
            raise self._connection.refusal(answer)
        if not isinstance(handle := answer.fields.get("id"), str):
            raise UpstreamFailed("its reply has no id")
        return handle, _report(answer)

    async def find(self, lost: LostSubmission, spool: Spool, /) -> Sequence[str]:
        since = (lost.submitted_at - _CLOCK_SKEW).strftime("%Y-%m-%dT%H:%M:%SZ")
        query, found = f"created_after={since}", list[str]()
        for _ in range(_MAX_PAGES):
            answer = await self._call("GET", f"predictions?{query}", spool)
            if not answer.ok:
                raise UpstreamFailed(f"its list answered {answer.status}")
            found += [p["id"] for p in answer.fields.get("results", ()) if self._may_be(p, lost)]
            if not (query := urlsplit(answer.fields.get("next") or "").query):
                break
        return found

    def _may_be(self, prediction: Mapping[str, Any], lost: LostSubmission) -> bool:
        if webhook := prediction.get("webhook"):
            return bool(webhook == lost.webhook_url)
        deployment = f"deployments/{prediction.get('deployment')}"
        same_model = self._model in (prediction.get("model"), deployment)
        return same_model and digest_of(prediction.get("input")) == lost.input_digest

    async def poll(self, handle: str, spool: Spool) -> Report:
        answer = await self._call("GET", f"predictions/{quote(handle, safe='')}", spool)
        if answer.status == 404:
            raise TaskLost("Replicate doesn't know the prediction")
        if answer.fields.get("data_removed"):
            raise TaskLost("Replicate has already removed the output")
        return _report(answer)

    async def cancel(self, handle: str, spool: Spool) -> None:
        answer = await self._call("POST", f"predictions/{quote(handle, safe='')}/cancel", spool)
        if answer.status == 429 or answer.status >= 500:
            raise UpstreamFailed(f"it answered {answer.status}")

    async def check(self, spool: Spool) -> str:
        answer = await self._call("GET", self._path, spool)
        if not answer.ok:
            raise SetupError(f"Replicate answered {answer.status}. Check the key and the model.")
        return f"Replicate has {self._model}"

    def download_headers(self, url: str, /) -> Mapping[str, str]:
        parts = urlsplit(url)
        own = parts.scheme == "https" and is_listed(parts.hostname or "", ["replicate.delivery"])
        return self._connection.authorization() if own else {}

    async def _call(
        self,
        method: str,
        path: str,
        spool: Spool,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Answer:
        connection = self._connection
        headers = {**(headers or {}), **connection.authorization()}
        url = connection.url(f"v1/{path}")
        return await connection.call(method, url, spool, headers=headers, **options)


def _report(answer: Answer) -> Report:
    if not (answer.ok and (report := report_of(answer.body))):
        raise UpstreamFailed(f"it answered {answer.status}, with no prediction")
    return report
