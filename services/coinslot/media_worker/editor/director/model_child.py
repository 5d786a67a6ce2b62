"""The child that calls a language model. It reads a `ModelCall`, then answers each prompt.

Each answer is a line of JSON. An endpoint's own words are never passed on as an error, since they
may quote the key.
"""

import asyncio
import json
import pickle
import sys
from dataclasses import dataclass
from typing import Any

from coinslot.media_worker.editor.director import script
from coinslot.media_worker.editor.director.model_call import ModelCall
from coinslot.media_worker.editor.egress_guard import EgressGuard

# So that a line fits the parent's buffer. The longest answer that we allow for is half of this.
_MAX_ANSWER_BYTES = 60_000
_RETRIES = 2
_FORMAT = {
    "type": "json_schema",
    "json_schema": {"name": "edits", "strict": True, "schema": script.SCHEMA},
}


@dataclass
class _Conversation:
    client: Any
    call: ModelCall
    # Mistral refuses `max_completion_tokens` and Ollama ignores it, so the older name goes first.
    # OpenAI's reasoning models refuse that one, and name it in their error.
    needs_newer_limit: bool = False

    async def answer(self, prompt: str) -> dict[str, object]:
        async with asyncio.timeout(self.call.timeout_seconds):
            try:
                reply = await self._complete(prompt)
            except Exception as error:
                named = "max_tokens" in str(_of_reply(error, "body"))
                if self.needs_newer_limit or not named:
                    raise
                self.needs_newer_limit = True
                reply = await self._complete(prompt)
        text = reply.choices[0].message.content or ""
        if len(json.dumps(text)) > _MAX_ANSWER_BYTES:
            return {"failed": "gave too long an answer"}
        tokens = script.tokens_in(script.INSTRUCTIONS, prompt, text)
        if reply.usage:
            spent = (reply.usage.prompt_tokens, reply.usage.completion_tokens)
            tokens = sum(max(int(count), 0) for count in spent)
        return {"text": text, "tokens": tokens, "cut": reply.choices[0].finish_reason == "length"}

    async def _complete(self, prompt: str) -> Any:
        limit: dict[str, Any] = {"max_tokens": script.MAX_ANSWER_TOKENS}
        if self.call.provider == "openai" and not self.needs_newer_limit:
            # any-llm would rename it to `max_completion_tokens`.
            limit = {"extra_body": limit}
        return await self.client.acompletion(
            model=self.call.model,
            messages=[
                {"role": "system", "content": script.INSTRUCTIONS},
                {"role": "user", "content": prompt},
            ],
            response_format=_FORMAT,
            **limit,
        )


def _of_reply(error: Exception, name: str) -> object:
    """An attribute of the SDK's error, which any-llm may have wrapped."""
    return getattr(getattr(error, "original_exception", None) or error, name, None)


def _cause(error: Exception) -> str:
    if isinstance(status := _of_reply(error, "status_code"), int):
        return f"answered with HTTP status {status}"
    return "took too long" if isinstance(error, TimeoutError) else "gave no answer"


async def main(call: ModelCall) -> None:
    guard = EgressGuard(call.networks or ())
    if call.networks is not None:
        guard.install()
    from any_llm import AnyLLM

    client = AnyLLM.create(
        call.provider,
        api_key=call.api_key or "none",
        api_base=call.base_url,
        max_retries=_RETRIES,
        timeout=call.timeout_seconds,
    )
    conversation = _Conversation(client, call)
    while prompt := pickle.load(sys.stdin.buffer):  # noqa: S301
        try:
            answer = await conversation.answer(prompt)
        except Exception as error:
            blocked = f"has a base_url that {guard.refusals[-1]}" if guard.refusals else ""
            answer = {"failed": blocked or _cause(error)}
        print(json.dumps(answer), flush=True)  # noqa: T201


if __name__ == "__main__":
    # On asyncio's own loop: uvloop opens its sockets in C, where the guard would not see them.
    asyncio.run(main(pickle.load(sys.stdin.buffer)))  # noqa: S301
