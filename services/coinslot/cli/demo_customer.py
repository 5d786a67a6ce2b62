"""What one made-up customer of `coinslot demo --seed` does. Each step says what it did."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cache
from random import Random
from typing import Self

from yarl import URL

from coinslot.cli.demo_audio import default_loop
from coinslot.cli.demo_client import App, Refused, Reply

Step = Callable[[], Awaitable[str | None]]

_PROMPT = "Name one colour."
_SESSION_SECONDS = 1
_QUESTIONS = (
    ("Charged twice?", "I see two charges for what I think was one job. Could you look?"),
    ("Credit missing", "I bought a pack a moment ago, and I am not sure that it arrived."),
    ("Invoice for my company", "Can I get a receipt with my company's name on it?"),
)


@dataclass(frozen=True)
class Offers:
    """What the stack sells, as far as it can be used without knowing the team's own input."""

    packs: list[Reply]
    subscriptions: list[Reply]
    models: list[Reply]
    routes: list[Reply]
    tasks: list[Reply]
    top_tier: str
    jam: bool
    editor: bool

    @classmethod
    async def of(cls, app: App) -> Self:
        products = (await app.get("/api/v1/products"))["products"]
        prices = await app.get("/api/v1/prices")
        return cls(
            packs=[product for product in products if not product["interval"]],
            subscriptions=[product for product in products if product["interval"]],
            models=[model for model in prices["models"] if "output_per_million" in model],
            routes=[
                r for r in prices["routes"] if r["name"].startswith("POST") and "{" not in r["name"]
            ],
            tasks=[task for task in prices["tasks"] if not task["files"]],
            top_tier=(await app.get("/api/v1/tiers"))["tiers"][-1]["name"],
            jam=await _has_route(app, "/jam/status"),
            editor=await _has_route(app, "/api/v1/projects"),
        )


@dataclass
class Customer:
    app: App
    offers: Offers
    random: Random
    _bought: list[str] = field(default_factory=list)
    _subscribed: bool = False
    _on_a_plan: bool = False
    _visits: int = 0

    def plans(self) -> list[Step]:
        """The steps of one visit. A few customers do much, and many do little."""
        offers, first = self.offers, not self._visits
        self._visits += 1
        keen = 1 if first else 1 / self._visits**0.5
        chances: tuple[tuple[Step, object, float], ...] = (
            (self._start_trial, first, 0.3),
            (self._buy_pack, offers.packs, 0.45 * keen),
            (self._subscribe, offers.subscriptions and not self._subscribed, 0.25 * keen),
            (self._chat, offers.models, 0.7),
            (self._call_route, offers.routes, 0.5),
            (self._run_task, offers.tasks, 0.3 * keen),
            (self._trim_sound, offers.editor and first, 0.15),
            (self._play, offers.jam and first, 0.25),
            (self._get_refund, self._bought, 0.25 * keen),
            (self._ask_support, self._on_a_plan, 1 / self._visits**1.5),
            (self._request_plan, first, 0.1),
        )
        return [step for step, able, chance in chances if able and self.random.random() < chance]

    async def _start_trial(self) -> str:
        await self.app.send("/api/v1/users/me/trial")
        self._on_a_plan = True
        return "trials"

    async def _buy_pack(self) -> str:
        await self._buy(self.offers.packs)
        return "packs bought"

    async def _subscribe(self) -> str:
        await self._buy(self.offers.subscriptions)
        self._subscribed = self._on_a_plan = True
        return "subscriptions"

    async def _buy(self, products: list[Reply]) -> None:
        [product] = self.random.choices(products, [1 / (p["price"] or 10) for p in products])
        await self.app.send("/api/v1/test-purchases", product=product["name"])
        self._bought.append(product["name"])

    async def _get_refund(self) -> str:
        await self.app.send("/api/v1/test-purchases/refund", product=self._bought.pop())
        return "purchases refunded"

    async def _chat(self) -> str:
        model = self.random.choice(self.offers.models)
        root, messages = f"/proxy/{model['backend']}", [{"role": "user", "content": _PROMPT}]
        body = {"model": model["name"], "messages": messages, "max_tokens": 16}
        try:
            await self.app.send(f"{root}/chat/completions", **body)
        except Refused as refusal:
            # The prices don't say whether a backend speaks OpenAI's protocol or Anthropic's.
            if refusal.status != 404:
                raise
            await self.app.send(f"{root}/v1/messages", **body)
        return "chats"

    async def _call_route(self) -> str:
        route = self.random.choice(self.offers.routes)
        await self.app.send(f"/proxy/{route['backend']}{route['name'].removeprefix('POST ')}")
        return "calls to routes"

    async def _run_task(self) -> str:
        task = self.random.choice(self.offers.tasks)
        values: dict[str, object] = {"prompt": _PROMPT} if "prompt" in task["fields"] else {}
        for name, factor in task["price_factors"].items():
            values[name] = min(factor["choices"], default=1)
        await self.app.send("/api/v1/jobs", task=task["name"], input=values)
        return "jobs"

    async def _trim_sound(self) -> str:
        sound = _sound()
        announced = await self.app.send(
            "/api/v1/assets", filename="loop.wav", size_bytes=len(sound)
        )
        async with self.app.request("PUT", URL(announced["upload_url"], encoded=True), data=sound):
            pass
        asset = f"/api/v1/assets/{announced['asset']['id']}"
        await self.app.send(f"{asset}/confirm")
        await self.app.send(f"{asset}/edits", operation="trim", end_ms=1000)
        return "jobs"

    async def start_session(self) -> str:
        """The server closes it when it has been idle for long enough."""
        await self.app.post("/jam/warmup")
        return "sessions left open"

    async def _play(self) -> str:
        session_id = (await self.app.post("/jam/warmup"))["session_id"]
        await asyncio.sleep(_SESSION_SECONDS * self.random.random())
        # A session is charged up to its last call.
        await self.app.post("/jam/status", session_id=session_id)
        await self.app.post("/jam/close", session_id=session_id)
        return "sessions"

    async def _ask_support(self) -> str:
        subject, body = self.random.choice(_QUESTIONS)
        await self.app.send("/api/v1/support/conversations", subject=subject, body=body)
        return "support conversations"

    async def _request_plan(self) -> str:
        message = "We are a team of five, and would like more room."
        await self.app.send("/api/v1/plan-requests", tier=self.offers.top_tier, message=message)
        return "plan requests"


@cache
def _sound() -> bytes:
    return default_loop(240)


async def _has_route(app: App, path: str) -> bool:
    """A module that is off has no routes."""
    try:
        await app.get(path)
    except Refused as refusal:
        return refusal.status != 404
    return True
