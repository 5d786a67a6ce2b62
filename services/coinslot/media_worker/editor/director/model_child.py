"""The child that calls a language model. It reads a `ModelCall`, then answers each prompt.

Each answer is a line of JSON. An endpoint's own words are never passed on as an error, since they
may quote the key.
"""

import asyncio
import json
import pickle
import sys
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


async def _answer(client: Any, call: ModelCall, prompt: str) -> dict[str, object]:
    async with asyncio.timeout(call.timeout_seconds):
        reply = await client.acompletion(
            model=call.model,
            messages=[
                {"role": "system", "content": script.INSTRUCTIONS},
                {"role": "user", "content": prompt},
            ],
            response_format=_FORMAT,
            max_tokens=script.MAX_ANSWER_TOKENS,
        )
    text = reply.choices[0].message.content or ""
    if len(json.dumps(text)) > _MAX_ANSWER_BYTES:
        return {"failed": "gave too long an answer"}
    if not reply.usage:
        return {"text": text, "tokens": script.tokens_in(script.INSTRUCTIONS, prompt, text)}
    spent = (reply.usage.prompt_tokens, reply.usage.completion_tokens)
    return {"text": text, "tokens": sum(max(int(count), 0) for count in spent)}


def _cause(error: Exception) -> str:
    status = getattr(getattr(error, "original_exception", None) or error, "status_code", None)
    if isinstance(status, int):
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
    while prompt := pickle.load(sys.stdin.buffer):  # noqa: S301
        try:
            answer = await _answer(client, call, prompt)
        except Exception as error:
            blocked = f"has a base_url that {guard.refusals[-1]}" if guard.refusals else ""
            answer = {"failed": blocked or _cause(error)}
        print(json.dumps(answer), flush=True)  # noqa: T201


if __name__ == "__main__":
    # On asyncio's own loop: uvloop opens its sockets in C, where the guard would not see them.
    asyncio.run(main(pickle.load(sys.stdin.buffer)))  # noqa: S301
