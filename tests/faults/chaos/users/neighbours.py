"""Users who are a burden to the others. The faults start them, and they act until cancelled."""

import asyncio

from tests.faults.chaos.auditor.tasks import UNIT
from tests.faults.chaos.users.app import App

_FLOOD_CONNECTIONS = 100
_HOARDERS_AT_ONCE = 8


async def flood(scene):
    async def read(app):
        while True:
            await app.try_once("GET", "/api/v1/credits/history")

    await _as_user(scene, "flooder", read, _FLOOD_CONNECTIONS)


async def hoard(scene):
    """The team's server piles up small grants and open holds on one account."""

    async def pile_up(app):
        while True:
            await scene.staff.add_grant_and_hold(app, UNIT)

    await _as_user(scene, "hoarder", pile_up, _HOARDERS_AT_ONCE)


async def _as_user(scene, name, work, at_once):
    app = App(scene, name, 0)
    app.diary.surprises = scene.staff.surprises
    await app.sign_in()
    await asyncio.gather(*(work(app) for _ in range(at_once)))
