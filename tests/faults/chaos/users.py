"""Apps that jam, buy, get refunds and submit jobs. They retry as the guide tells an app to."""

import asyncio
import json
import random
import time
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from uuid import uuid4

import aiohttp

from tests.faults.chaos.auditor import Call, Diary, Purchase, Session
from tests.faults.chaos.outside import PACK, SCALEDOWN_SECONDS, Outside
from tests.session_proxy.phone import LOOP

_RETRIED = (429, 502, 503, 504)
# Routes, bodies and prices, for a clip of less than a minute.
_JOBS = [
    ("analysis", {"mode": "manual"}, {"jobs": 1000}),
    ("analysis", {"language": "en"}, {"jobs": 1000, "ai_minutes": 500}),
    ("exports", {"resolution": 480}, {"jobs": 1000}),
]


class Surprise(Exception):
    pass


@dataclass
class Scene:
    http: aiohttp.ClientSession
    urls: list[str]
    outside: Outside
    clip: Path
    # On the monotonic clock. After it, a user begins only what they have never yet done.
    ends_at: float
    # The mean pause between two things that a user does.
    pause_seconds: float

    @property
    def seconds_left(self):
        return self.ends_at - time.monotonic()


class App:
    def __init__(self, scene, name, seed):
        self.diary = Diary(name)
        self._scene = scene
        self._random = random.Random(f"{seed} {name}")
        self._headers = {}
        self._project = None

    async def try_once(self, method, path, headers=None, **options):
        """The status and the JSON. A connection that breaks counts as a 503."""
        url = path if "://" in path else self._random.choice(self._scene.urls) + path
        headers = self._headers | (headers or {})
        try:
            async with self._scene.http.request(method, url, headers=headers, **options) as reply:
                status, body = reply.status, await reply.read()
        except (aiohttp.ClientError, TimeoutError):
            return 503, {}
        if status == 500:
            self.diary.surprises.append(f"{method} {path} answered 500: {body.decode()}")
        return status, json.loads(body or "{}")

    async def call(self, method, path, expected=(200,), **options):
        """The JSON, once there is a definite answer."""
        while True:
            status, body = await self.try_once(method, path, **options)
            if status in expected:
                return body
            if status not in (*_RETRIED, 500):
                raise Surprise(f"{method} {path} answered {status}: {body}")
            await self._wait(0.5)

    async def sign_in(self, route="/auth/mock-login", **fields):
        login = await self.call("POST", route, json=fields or {"test_user_id": self.diary.name})
        self.id, self._headers = login["user_id"], {"authorization": f"Bearer {login['token']}"}
        while not (fields or (await self.call("GET", "/credits/balance"))["balance_seconds"]):
            await self._wait(0.5)
        return self

    async def live(self, *, edits):
        if not self._headers:
            await self.sign_in()
        diary = self.diary
        await asyncio.gather(
            self._keep_doing(self._jam, lambda: any(s.told_milli for s in diary.sessions.values())),
            self._keep_doing(self._buy, lambda: diary.purchases),
            *([self._keep_doing(self._edit, lambda: diary.jobs)] if edits else []),
        )

    async def warm_up(self):
        fields = {"player": self.diary.name}
        return await self.call("POST", "/jam/warmup", (200, 202, 402, 409), data=fields)

    async def close(self, session_id):
        closed = await self.call("POST", "/jam/close", data={"session_id": session_id})
        return round(closed["total_charged"] * 1000)

    async def _keep_doing(self, habit, done_once):
        """At least once, so that a short run on a slow machine still has something to audit."""
        while True:
            pause = self._random.uniform(0, 2 * self._scene.pause_seconds)
            if pause >= self._scene.seconds_left:
                if done_once() or self.diary.surprises:
                    return
                pause = 0.5
            await asyncio.sleep(pause)
            try:
                await habit()
            except Surprise as surprise:
                self.diary.surprises.append(str(surprise))

    async def _jam(self):
        asked_at, state = time.time(), await self.warm_up()
        if not state["ok"]:
            return
        ours = {"session_id": state["session_id"]}
        session = self.diary.sessions.setdefault(ours["session_id"], Session(asked_at))
        while state["billing_state"] in ("queued", "warming") and self._scene.seconds_left > 0:
            if self._random.random() < 0.02:
                break
            await self._wait(1)
            asked_at, state = time.time(), await self.call("GET", "/jam/status", params=ours)
            if state["billing_state"] != "active":
                session.unready_at = asked_at
        if state["billing_state"] == "active":
            session.was_active = True
            await self._play(session, ours)
            if self._random.random() < 0.02 and self._scene.seconds_left > SCALEDOWN_SECONDS:
                # The app is swiped away.
                await asyncio.sleep(SCALEDOWN_SECONDS)
        session.told_milli, session.told_at = await self.close(**ours), time.time()
        if (again := await self.close(**ours)) != session.told_milli:
            raise Surprise(f"closing {ours} again gave {again}, after {session.told_milli}")

    async def _play(self, session, ours):
        form = aiohttp.FormData(ours | {"bpm": "240", "bars_per_chunk": "1"})
        form.add_field("loop_audio", LOOP, filename="loop.wav")
        await self._jam_call(session, "POST", "/jam/start", data=form)
        for _ in range(self._random.randint(1, 8)):
            await self._wait(0.6)
            call = self._random.choice([("GET", "/jam/next"), ("POST", "/jam/status"), None])
            if call is None:
                await self.try_once("GET", "/credits/balance")
                continue
            # Through an outage, the app keeps asking for music.
            while await self._jam_call(session, *call, params=ours) in _RETRIED:
                call = ("GET", "/jam/next")
                await self._wait(0.3)

    async def _jam_call(self, session, method, path, **options):
        sent_at = time.time()
        status, body = await self.try_once(method, path, **options)
        if body.get("code") != "SESSION_NOT_ACTIVE" and body.get("billing_state") != "closed":
            served = status == 200 or body.get("code") == "JAM_CONFLICT"
            session.calls.append(Call(sent_at, time.time(), served, path == "/jam/status"))
        return status

    async def _buy(self):
        # After the first time, mostly when it is running low, and not always then.
        balance = (await self.call("GET", "/credits/balance"))["balance_seconds"]
        chance = 0.8 if balance < 10 else 0.4 if balance <= 20 else 0.1
        if self._random.random() < chance or not self.diary.purchases:
            await self._random.choice([self._buy_from_stripe, self._buy_from_apple])()

    async def _buy_from_stripe(self):
        scene, stripe, path = self._scene, self._scene.outside.stripe, "/api/v1/stripe/checkout"
        status, checkout = await self.try_once("POST", path, json={"product": PACK})
        if status != 200:
            return
        charge, purchase = stripe.charge_of(stripe.pay(checkout["session_id"])), Purchase()
        self.diary.purchases.append(purchase)
        scene.outside.send_stripes_events(scene.http, scene.urls)
        _, seen = await self.try_once("POST", f"{path}/{checkout['session_id']}/verify")
        if seen.get("status") == "paid":
            purchase.confirmed_at = time.time()
        while self._random.random() < 0.35 and charge["amount_refunded"] < charge["amount"]:
            await self._wait(4)
            stripe.refund(
                charge,
                self._random.choice(
                    [None, 1 + (charge["amount"] - charge["amount_refunded"]) // 3]
                ),
            )
            purchase.refunds.append(
                (time.time(), Fraction(charge["amount_refunded"], charge["amount"]))
            )
            scene.outside.send_stripes_events(scene.http, scene.urls)

    async def _buy_from_apple(self):
        scene, apple = self._scene, self._scene.outside.apple
        transaction, purchase = apple.buy(PACK, self), Purchase()
        self.diary.purchases.append(purchase)
        scene.outside.send_from_apple(scene.http, scene.urls, "ONE_TIME_CHARGE", transaction)
        signed = {"signed_transaction": apple.sign(transaction)}
        await self.call("POST", "/api/v1/apple/transactions", json=signed)
        purchase.confirmed_at = time.time()
        if self._random.random() < 0.35:
            await self._wait(4)
            purchase.refunds.append((time.time(), Fraction(1)))
            scene.outside.send_from_apple(
                scene.http, scene.urls, "REFUND", apple.revoked(transaction)
            )

    async def _edit(self):
        self._project = self._project or await self._upload()
        route, body, costs = self._random.choice(_JOBS)
        key = {"idempotency-key": str(uuid4())}
        job = await self.call("POST", f"{self._project}/{route}", (202,), json=body, headers=key)
        self.diary.jobs[job["id"]] = costs
        if self._random.random() < 0.2:
            await self.call("POST", f"/api/v1/jobs/{job['id']}/cancel", (200, 409))
        while job["status"] in ("queued", "running"):
            await self._wait(2)
            job = await self.call("GET", f"/api/v1/jobs/{job['id']}")

    async def _upload(self):
        # Making a project has no idempotency key, so the app looks before it asks again.
        while not (projects := (await self.call("GET", "/api/v1/projects"))["projects"]):
            await self.try_once("POST", "/api/v1/projects", json={"name": "Trip"})
        project, footage = f"/api/v1/projects/{projects[0]['id']}", self._scene.clip.read_bytes()
        file = {"filename": "clip.mp4", "size_bytes": len(footage)}
        announced = await self.call("POST", f"{project}/clips", (201,), json=file)
        with suppress(Surprise):
            # If a reply was lost, the file is already there.
            await self.call("PUT", announced["upload_url"], data=footage)
        await self.call("POST", f"{project}/clips/{announced['clip']['id']}/confirm")
        return project

    async def _wait(self, mean_seconds):
        await asyncio.sleep(self._random.uniform(0, 2 * mean_seconds))
