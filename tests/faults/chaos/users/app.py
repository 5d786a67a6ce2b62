"""One user's app, which retries as the guide tells an app to, and the world that it is in."""

import asyncio
import json
import random
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp

from tests.faults.chaos.auditor.evidence import Diary
from tests.faults.chaos.offer import TERMS
from tests.faults.chaos.outside import Outside

RETRIED = (429, 502, 503, 504)


class Surprise(Exception):
    pass


@dataclass
class Scene:
    http: aiohttp.ClientSession
    urls: list[str]
    outside: Outside
    clip: Path
    # On the monotonic clock. After it, users begin only what has not happened yet.
    ends_at: float
    # The mean pause between two things that a user does.
    pause_seconds: float
    # How often each activity was tried, and how often it happened.
    tried: Counter = field(default_factory=Counter)
    happened: Counter = field(default_factory=Counter)
    staff: object = None
    last_done: str = ""

    @property
    def seconds_left(self):
        return self.ends_at - time.monotonic()

    def notify(self):
        """Have the stores send what has happened in them."""
        self.outside.send_notifications(self.http, self.urls)


class App:
    def __init__(self, scene, name, seed):
        self.diary = Diary(name)
        self.scene = scene
        self.random = random.Random(f"{seed} {name}")
        self.headers = {}
        self.project = None

    def request(self, method, path, headers=None, **options):
        """An aiohttp request to either gateway."""
        url = path if "://" in path else self.random.choice(self.scene.urls) + path
        headers = self.headers | (headers or {})
        return self.scene.http.request(method, url, headers=headers, **options)

    async def try_once(self, method, path, **options):
        """The status and the JSON. A connection that breaks counts as a 503."""
        try:
            async with self.request(method, path, **options) as reply:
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
            if status not in (*RETRIED, 500):
                raise Surprise(f"{method} {path} answered {status}: {body}")
            await self.wait(0.5)

    async def log_in(self, route, **fields):
        login = await self.call("POST", route, json=fields)
        self.id, self.headers = login.get("user_id"), {"authorization": f"Bearer {login['token']}"}

    async def sign_in(self):
        """Sign up, and wait for the welcome credit."""
        await self.log_in("/auth/mock-login", test_user_id=self.diary.name)
        # Each unit is granted by itself, so an outage can come between two of them.
        while True:
            listed = (await self.call("GET", "/api/v1/credits"))["credits"]
            if TERMS.opening.keys() <= {one["unit"] for one in listed if one["available"]}:
                break
            await self.wait(0.5)
        return self

    async def wait(self, mean_seconds):
        await asyncio.sleep(self.random.uniform(0, 2 * mean_seconds))
