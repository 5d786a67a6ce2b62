"""Users who warm up a GPU, play, and close."""

import asyncio
import time

import aiohttp

from tests.faults.chaos.auditor.sessions import Call, Session
from tests.faults.chaos.outside import SCALEDOWN_SECONDS
from tests.faults.chaos.users.app import RETRIED, Surprise
from tests.session_proxy.phone import LOOP


async def warm_up(app):
    fields = {"player": app.diary.name}
    return await app.call("POST", "/jam/warmup", (200, 202, 402, 409), data=fields)


async def close(app, session_id):
    closed = await app.call("POST", "/jam/close", data={"session_id": session_id})
    return round(closed["total_charged"] * 1000)


async def _jam(app):
    asked_at, state = time.time(), await warm_up(app)
    if not state["ok"]:
        return False
    ours = {"session_id": state["session_id"]}
    session = app.diary.sessions.setdefault(ours["session_id"], Session(asked_at))
    while state["billing_state"] in ("queued", "warming") and app.scene.seconds_left > 0:
        if app.random.random() < 0.02:
            break
        await app.wait(1)
        asked_at, state = time.time(), await app.call("GET", "/jam/status", params=ours)
        if state["billing_state"] != "active":
            session.unready_at = asked_at
    if state["billing_state"] == "active":
        session.was_active = True
        await _play(app, session, ours)
        if app.random.random() < 0.02 and app.scene.seconds_left > SCALEDOWN_SECONDS:
            # The app is swiped away.
            await asyncio.sleep(SCALEDOWN_SECONDS)
    session.told_milli, session.told_at = await close(app, **ours), time.time()
    if (again := await close(app, **ours)) != session.told_milli:
        raise Surprise(f"closing {ours} again gave {again}, after {session.told_milli}")
    return bool(session.told_milli)


async def _play(app, session, ours):
    form = aiohttp.FormData(ours | {"bpm": "240", "bars_per_chunk": "1"})
    form.add_field("loop_audio", LOOP, filename="loop.wav")
    await _jam_call(app, session, "POST", "/jam/start", data=form)
    for _ in range(app.random.randint(1, 8)):
        await app.wait(0.6)
        call = app.random.choice([("GET", "/jam/next"), ("POST", "/jam/status"), None])
        if call is None:
            await app.try_once("GET", "/credits/balance")
            continue
        # Through an outage, the app keeps asking for music.
        while await _jam_call(app, session, *call, params=ours) in RETRIED:
            call = ("GET", "/jam/next")
            await app.wait(0.3)


async def _jam_call(app, session, method, path, **options):
    sent_at = time.time()
    status, body = await app.try_once(method, path, **options)
    if body.get("code") != "SESSION_NOT_ACTIVE" and body.get("billing_state") != "closed":
        served = status == 200 or body.get("code") == "JAM_CONFLICT"
        session.calls.append(Call(sent_at, time.time(), served, path == "/jam/status"))
    return status


ACTIVITIES = {"jam": _jam}
