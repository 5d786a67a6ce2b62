"""A team's own server: one POST, whose reply is the output."""

import asyncio

from aiohttp import web

from tests.fakes.task_servers.base import PICTURE, FakeTaskServer, refusal


class PlainServer(FakeTaskServer):
    def routes(self):
        return [web.post("/run", self._run)]

    def default_output(self):
        return web.Response(body=PICTURE, content_type="image/png")

    async def _run(self, request):
        prediction = self.start(request, await request.json(), None)
        try:
            await prediction.ended.wait()
        except asyncio.CancelledError:
            await prediction.cancel()
            raise
        if prediction.status != "succeeded":
            raise refusal(500, prediction.error)
        output = prediction.output
        return output if isinstance(output, web.Response) else web.json_response(output)
