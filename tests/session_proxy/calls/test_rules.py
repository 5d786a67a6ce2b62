"""The proxy's parts that need no server."""

import asyncio
import random
import re
from pathlib import Path
from typing import get_args

import pytest

from coinslot import catalog
from coinslot.catalog.backends import Backend
from coinslot.chassis.errors import SetupError
from coinslot.session_proxy.calls.capacity import Capacity
from coinslot.session_proxy.calls.errors import BackendBusy
from coinslot.session_proxy.calls.exchanges.usage import Tally, Usage, fewest_tokens
from coinslot.session_proxy.calls.kinds.openai.readers import ChoicesReader
from coinslot.session_proxy.calls.kinds.openai.text import _chat_cap_field
from coinslot.session_proxy.calls.kinds.registry import KINDS
from coinslot.session_proxy.calls.sse import Event, EventParser
from tests.session_proxy.calls.conftest import CATALOG

MANUAL = (Path(__file__).parents[3] / "docs" / "proxy.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def backends(tmp_path):
    """Those of the manual's example, after an edit."""

    def load(old="", new=""):
        assert old in EXAMPLE
        (tmp_path / "c.toml").write_text(CATALOG + EXAMPLE.replace(old, new, 1))
        return catalog.load(tmp_path / "c.toml").backends

    return load


def test_the_catalog_and_the_registry_name_the_same_kinds():
    assert set(get_args(Backend.model_fields["kind"].annotation)) == set(KINDS)


def test_a_route_may_be_written_loosely_and_openais_own_address_picks_its_cap(backends):
    assert "POST /upscale" in backends('"POST /upscale"', '" post  /upscale"')["photo"].routes
    assert _chat_cap_field(backends()["chat"]) == "max_tokens"
    hosted = backends("http://127.0.0.1:8080", "https://api.openai.com")["chat"]
    assert _chat_cap_field(hosted) == "max_completion_tokens"


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("http://127.0.0.1:8080", "127.0.0.1:8080", "chat.url: must be an http"),
        ("http://127.0.0.1:8080", "http://me:pw@127.0.0.1", "chat.url: can't have a password"),
        ('unit = "credits"', 'unit = "credit"', "there is no unit named credit"),
        ('kind = "openai"', 'kind = "http"', "needs routes, and has no models"),
        ("input_per_million = 200", "", "small: it needs input_per_million"),
        ("max_output_tokens = 1024", "per_call = 1", "can't have both"),
        ("max_output_tokens = 1024", "cached_input_per_million = 201", "can't be above"),
        ("per_call = 4", 'per_call = 4, requires = "hdr"', "there is no switch named hdr"),
        ("per_call = 4", "", "either per_call or per_second"),
        (", max_seconds = 120", "", "go together"),
        ("POST /upscale", "/upscale", "a method and a path"),
        ("POST /upscale", "POST /a/../b", "a method and a path"),
        ('kind = "http"', 'kind = "http"\nmax_body = 5', "needs a unit"),
    ],
)
def test_a_mistake_in_a_backend_is_named(backends, old, new, named):
    with pytest.raises(SetupError, match=named):
        backends(old, new)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_events_are_the_same_wherever_the_stream_is_split(line_end):
    raw = "event: a\ndata: é\n\n: ping\n\n\ndata:1\ndata: 2\nid: 7\n\n".encode()
    raw, chance = raw.replace(b"\n", line_end), random.Random(0)
    for _ in range(200):
        cuts = sorted(chance.sample(range(1, len(raw)), chance.randrange(20)))
        pieces = [raw[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]
        parser = EventParser()
        events = [event for piece in pieces for event in parser.feed(piece)]
        assert events == [Event(b"a", "é".encode()), Event(b"", b""), Event(b"", b"1\n2")]


def test_an_estimate_counts_only_text_and_counts_it_once():
    assert fewest_tokens({"role": "assistant", "id": "a b c", "content": " hello  world"}) == 2
    assert fewest_tokens({"delta": {"reasoning": "a b", "reasoning_content": "a b"}}) == 2
    assert fewest_tokens({"content": " " * 800}) == 0
    # A text without spaces is not one word, or Chinese would be free.
    assert 20 < fewest_tokens({"content": "天" * 100}) < 50


async def test_a_turn_is_never_lost_to_a_waiter_that_gives_up(backends):
    limits = backends('kind = "http"', 'kind = "http"\nmax_calls = 1\nqueue_seconds = 0.3')
    capacity, order = Capacity(limits["photo"]), []

    async def call(name, priority):
        async with capacity.turn(priority):
            order.append(name)

    async with capacity.turn(0):
        with pytest.raises(BackendBusy):
            await call("waits too long", 3)
        waiting = {"low": 0, "first": 2, "second": 2, "leaves": 3, "leaves early": 3}
        calls = {name: asyncio.create_task(call(name, rank)) for name, rank in waiting.items()}
        await asyncio.sleep(0)
        calls["leaves early"].cancel()
        await asyncio.sleep(0)
    calls["leaves"].cancel()  # Just as its turn has come.
    await asyncio.wait(calls.values())

    assert (order, capacity.running, capacity.queued) == (["first", "second", "low"], 0, 0)


def test_a_total_that_is_reported_twice_is_not_taken_for_two_outputs():
    reader, tally = ChoicesReader(n=2), Tally()
    ended, usage = {"finish_reason": "stop"}, {"prompt_tokens": 5, "completion_tokens": 8}
    reader.read_event({"choices": [ended]}, tally)
    reader.read_event({"choices": [ended], "usage": usage}, tally)
    reader.read_event({"choices": [], "usage": usage}, tally)
    assert tally.reported == Usage(input=5, output=8)
