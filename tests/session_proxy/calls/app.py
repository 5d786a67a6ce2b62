"""An app that calls backends through the proxy, with the vendors' SDKs or by plain HTTP."""

import json
from contextlib import asynccontextmanager

from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.stack import ok

# Ten tokens, with the server's template.
MESSAGES = [{"role": "user", "content": "one two three"}]


def events_in(text):
    lines = (line.removeprefix("data: ") for line in text.splitlines() if line.startswith("data"))
    return [json.loads(line) for line in lines if line != "[DONE]"]


class App:
    def __init__(self, stack, user):
        self.stack = stack
        self.user = user
        self.ledger = Client(stack, user.id, "credits")

    @classmethod
    async def signed_in(cls, stack, credit_milli=0):
        app = cls(stack, await stack.sign_in())
        if credit_milli:
            await app.ledger.grant(credit_milli)
        return app

    def openai(self, backend="openai"):
        import openai

        url = str(self.stack.http.base_url.join(f"/proxy/{backend}"))
        return openai.AsyncOpenAI(base_url=url, api_key=self.user.token, max_retries=0)

    def anthropic(self):
        import anthropic

        url = str(self.stack.http.base_url.join("/proxy/anthropic"))
        return anthropic.AsyncAnthropic(base_url=url, api_key=self.user.token, max_retries=0)

    async def chat(self, backend="llamacpp", headers=None, **fields):
        body = {"model": "small", "messages": MESSAGES} | fields
        return await self.user.post(f"/proxy/{backend}/chat/completions", headers, json=body)

    @asynccontextmanager
    async def stream(self, path, **options):
        """The reply, unread. Leaving the block hangs up."""
        headers = {"authorization": f"Bearer {self.user.token}"}
        async with self.stack.http.stream("POST", path, headers=headers, **options) as response:
            yield response

    @asynccontextmanager
    async def chat_until(self, token, backend="llamacpp", path="chat/completions"):
        """Reads a streamed chat as far as a token, and gives the rest of its lines."""
        body = {"model": "small", "messages": MESSAGES, "stream": True}
        async with self.stream(f"/proxy/{backend}/{path}", json=body) as response:
            lines = response.aiter_lines()
            while token not in await anext(lines):
                pass
            yield lines

    async def charges(self):
        """Each charge in the history as its reason and its thousandths, the oldest first."""
        entries = ok(await self.user.get("/api/v1/credits/history"))["entries"]
        used = (entry for entry in reversed(entries) if entry["kind"] == "usage")
        return [(entry["reason"], round(-1000 * entry["amount"])) for entry in used]

    async def settled(self):
        """The charges, once nothing is held."""

        async def nothing_held():
            return not (await self.ledger.balance()).held_milli

        await eventually(nothing_held)
        return await self.charges()
