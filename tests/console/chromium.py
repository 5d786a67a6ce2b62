"""Real Chromium, which reaches nothing but the stack under test."""

import os
from contextlib import asynccontextmanager

from tests.programs import program

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@asynccontextmanager
async def chromium():
    # Imported here, so that collecting the other tests doesn't pay for it.
    from playwright.async_api import async_playwright

    path = program("chromium")
    async with async_playwright() as playwright:
        # Chromium's sandbox can't start as root.
        browser = await playwright.chromium.launch(
            executable_path=path, args=_QUIET, chromium_sandbox=os.geteuid() != 0
        )
        async with browser:
            yield browser
