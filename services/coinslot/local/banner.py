"""What `coinslot up` prints once the stack is ready."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path

from coinslot.catalog import Module
from coinslot.console import CONSOLE_PATH
from coinslot.local.stack import RunningStack


def banner(stack: RunningStack, logs: Path, env_files: list[Path]) -> str:
    rows = [*_suggestions(stack, logs.parent), ("Read the logs", str(logs))]
    if env_files:
        rows.append(("Change the settings", ", ".join(map(str, env_files))))
    paragraphs = [
        f"Coinslot is ready at {stack.url}",
        "\n".join(f"  {purpose:<25}{how}" for purpose, how in rows),
        *_warnings(stack),
        "Ctrl-C stops it, and keeps the data.",
    ]
    return "\n\n".join(paragraphs)


def _suggestions(stack: RunningStack, data_dir: Path) -> Iterator[tuple[str, str]]:
    """Only what this catalog can do in this mode."""
    url, catalog = stack.url, stack.catalog
    yield "Open the console", f"{url}{CONSOLE_PATH}"
    # With a database of your own, the command reads COINSLOT_DATABASE_URL.
    embedded = f" --data-dir {shlex.quote(str(data_dir))}" * (data_dir / "postgres").exists()
    yield "Make a login for it", f"coinslot admin create EMAIL{embedded}"
    if stack.development:
        yield "Fill it with examples", f"coinslot demo --seed --url {url}{embedded}"
        if Module.JAM in catalog.modules:
            yield "Play a metered session", f"coinslot demo --url {url}"
        if Module.EDITOR in catalog.modules:
            yield "Cut and caption a video", f"coinslot demo --url {url} --video FILE"
        yield "Sign in", f"curl {url}/auth/mock-login {_body(test_user_id='me')}"
        if on_sale := [name for name, product in catalog.products.items() if product.on_sale]:
            request = f'-H "Authorization: Bearer $token" {_body(product=on_sale[0])}'
            yield "Make a test purchase", f"curl {url}/api/v1/test-purchases {request}"
    yield "Browse the API", f"{url}/docs"
    if stack.grpc_address:
        yield "Call it over gRPC", stack.grpc_address


def _warnings(stack: RunningStack) -> Iterator[str]:
    if stack.development and not stack.host.is_loopback:
        yield (
            f"Warning: it listens on {stack.host} in development mode. Anyone on that network can"
            " sign in as any test user, with no password, and get credit for nothing."
        )
    if stack.host.is_unspecified and stack.public_url == stack.url:
        yield (
            f"Warning: links to files and in mail lead to {stack.url}. For another device, set"
            " COINSLOT_PUBLIC_URL to this machine's address."
        )
    for warning in stack.catalog.warnings:
        yield f"Warning: {warning}"


def _body(**fields: str) -> str:
    return f"-d '{json.dumps(fields)}'"
