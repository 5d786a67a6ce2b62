"""Calls the gateway as an app does, so that a fault in front of the gateway is an outage too.

The probe itself may be what is wrong: a cluster may have no route to its own public address. So a
failure counts only after a success, and an app's call that gets through overrules it.
"""

import asyncio
import logging
from http import HTTPStatus

from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Transient
from coinslot.chassis.http import HttpClient
from coinslot.chassis.telemetry import metrics
from coinslot.session_proxy.jam.uptime import Uptime

log = logging.getLogger(__name__)

PAUSE_SECONDS = 1

_OUTAGES = metrics.counter(
    "coinslot.sessions.public_outages", "Times that the public URL has stopped answering."
)
_ANY_SESSION = "SELECT FROM sessions WHERE holds_slot LIMIT 1"
_HAS_ANSWERED = "SELECT FROM probed_urls WHERE url = $1"
_REMEMBER = "INSERT INTO probed_urls VALUES ($1) ON CONFLICT DO NOTHING"


class PublicProbe:
    def __init__(
        self, public_url: str, http: HttpClient, database: Database, uptime: Uptime
    ) -> None:
        self._url = f"{public_url.rstrip('/')}/healthz"
        self._http = http
        self._database = database
        self._uptime = uptime
        # Whether the last probe succeeded. None before this replica's first.
        self._answered: bool | None = None

    async def run(self) -> None:
        if await self._database.fetch(_ANY_SESSION):
            await self._probe()
        await asyncio.sleep(PAUSE_SECONDS)

    async def _probe(self) -> None:
        reached_at = self._uptime.reached_at
        fault = await self._find_fault()
        if fault is None:
            self._uptime.reached()
            if not self._answered:
                await self._database.fetch(_REMEMBER, self._url)
        elif self._answered is not False:
            # A replica that starts during an outage relies on an earlier replica's success.
            if self._answered or await self._database.fetch(_HAS_ANSWERED, self._url):
                self._uptime.cut_off(since=reached_at)
                _OUTAGES.add(1)
            log.warning("the public URL does not answer", extra={"cause": fault})
        self._answered = fault is None

    async def _find_fault(self) -> str | None:
        try:
            # A connection that is kept open would hide a fault in DNS or in the certificate.
            reply = await self._http.request("GET", self._url, headers={"Connection": "close"})
        except Transient as error:
            return error.detail
        if reply.status == HTTPStatus.OK and reply.json() == {"ok": True}:
            return None
        return f"status {reply.status}, and not the gateway's reply"
