"""The team's model server and task servers, which take their time and obey their moods."""

import asyncio
from functools import partial

from aiohttp import web

from tests.fakes.model_servers import ModelServer
from tests.fakes.task_servers.cog import FakeCog
from tests.fakes.task_servers.fal import FakeFal
from tests.fakes.task_servers.plain import PlainServer
from tests.fakes.task_servers.replicate import FakeReplicate
from tests.faults.chaos.auditor.chats import WORD_SECONDS, Answer
from tests.faults.chaos.auditor.tasks import RUN_SECONDS

# A server fails in the middle of a prompt that begins with this.
BREAK = "break"
ANSWER_WORDS = 25
TASK_SERVERS = {"http": PlainServer, "cog": FakeCog, "replicate": FakeReplicate, "fal": FakeFal}


class Model(ModelServer):
    def __init__(self, moods):
        super().__init__("vllm")
        self.answer_tokens, self._moods = ANSWER_WORDS, moods

    def answers(self):
        return {
            call.headers["coinslot-call-id"]: Answer(
                _prompt_of(call), call.input_tokens, call.output_tokens
            )
            for call in self.served
        }

    async def _tokens(self, request, call, caps):
        if self._moods.on["fail"]:
            await _die(request)
        async for token in super()._tokens(request, call, caps):
            yield token
            await asyncio.sleep(WORD_SECONDS * (4 if self._moods.on["slow"] else 1))
            breaks = _prompt_of(call).startswith(BREAK) and call.output_tokens > 5
            if breaks or self._moods.on["fail"]:
                await _die(request)


def task_server(kind, moods):
    class Server(TASK_SERVERS[kind]):
        @web.middleware
        async def _check_key(self, request, handler):
            return await moods(request, partial(super()._check_key, handler=handler))

        async def begin(self, prediction):
            if prediction.input["prompt"].startswith(BREAK):
                await prediction.run()
                await prediction.fail()
            else:
                await super().begin(prediction)

    return Server(run_seconds=RUN_SECONDS)


def _prompt_of(call):
    return call.body["messages"][0]["content"]


async def _die(request):
    if request.transport:
        request.transport.abort()
    # The handler is cancelled when the server notices that the connection is gone.
    await asyncio.Future()
