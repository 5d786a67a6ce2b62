"""OpenAI's `POST /v1/audio/transcriptions`. It hears what a test tells it to, when it is let."""

import asyncio
import wave
from contextlib import asynccontextmanager

from aiohttp import web

from coinslot.local.ports import LOOPBACK

API_KEY = "key-of-the-test-transcriber"


class Transcriber:
    def __init__(self):
        self.url = ""
        self.text = "Hello, world."
        self.words = [("Hello", 0.2, 0.5), ("world", 0.6, 0.9)]
        self.failing = False
        self.open = asyncio.Event()
        self.open.set()
        # Each request's fields, with the length of its sound as `seconds`.
        self.requests = []

    async def transcribe(self, request):
        if request.headers.get("authorization") != f"Bearer {API_KEY}":
            return web.json_response({"error": {"code": "invalid_api_key"}}, status=401)
        form = dict(await request.post())
        with form.pop("file").file as file, wave.open(file, "rb") as sound:
            seconds = sound.getnframes() / sound.getframerate()
        self.requests.append(form | {"seconds": seconds})
        await self.open.wait()
        if self.failing:
            return web.json_response({"error": {"type": "server_error"}}, status=500)
        if form["model"].startswith("gpt-") and form["response_format"] == "verbose_json":
            return web.json_response({"error": {"param": "response_format"}}, status=400)
        reply = {
            "task": "transcribe",
            "language": "english",
            "duration": seconds,
            "text": self.text,
        }
        if form.get("timestamp_granularities[]") == "word":
            reply["words"] = [{"word": w, "start": a, "end": b} for w, a, b in self.words]
        return web.json_response(reply)


@asynccontextmanager
async def serving(tls=None):
    transcriber = Transcriber()
    app = web.Application(client_max_size=25 * 1024**2)
    app.router.add_post("/v1/audio/transcriptions", transcriber.transcribe)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, LOOPBACK, 0, ssl_context=tls).start()
    transcriber.url = f"http{'s' if tls else ''}://{LOOPBACK}:{runner.addresses[0][1]}/v1"
    try:
        yield transcriber
    finally:
        await runner.cleanup()
