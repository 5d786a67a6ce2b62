"""An exchange with a language model, priced by the tokens that the backend reports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple, Protocol

from pydantic_core import from_json, to_json

from coinslot.catalog.backends import Model
from coinslot.chassis.errors import UpstreamFailed
from coinslot.session_proxy.calls.app_reply import EVENTS, JSON, AppReply
from coinslot.session_proxy.calls.exchanges.interface import (
    BackendReply,
    BackendRequest,
    Cost,
    Ending,
    Exchange,
    Json,
)
from coinslot.session_proxy.calls.exchanges.usage import Tally, Usage
from coinslot.session_proxy.calls.sse import Event, EventParser

# A user who can't afford this much output is refused.
LEAST_OUTPUT_TOKENS = 16

_DONE = b"[DONE]"
# A stream is cut when its output is this many times its cap: the backend is ignoring the cap.
_OVERRUN = 2


class Step(Enum):
    """What to do with an event of a stream."""

    RELAY = auto()
    DROP = auto()
    # Keep it back until the next event, because it may be the one to carry the receipt.
    KEEP = auto()
    # The event ends the stream, and carries the receipt unless a kept event does.
    END = auto()


class ReplyReader(Protocol):
    """Reads one reply in the format of one API. It raises `UpstreamFailed` for a failure."""

    def read_whole(self, reply: Json, tally: Tally) -> None: ...

    def read_event(self, event: Json, tally: Tally) -> Step: ...


@dataclass(frozen=True, slots=True)
class ModelRequest:
    """A request that is safe to send once its output is capped."""

    name: str
    model: Model
    target: str
    body: Json
    headers: Mapping[str, str]
    most_input_tokens: int
    # The input that is charged if the backend never reports its usage.
    estimated_input: Usage


class Cap(NamedTuple):
    """The bound on a model's output."""

    # The request field that carries it.
    field: str
    # For each output: the most that the app and the catalog allow, and the least that is of use.
    tokens: int
    least_tokens: int = LEAST_OUTPUT_TOKENS
    outputs: int = 1


NO_OUTPUT = Cap("", 0)


class TokenExchange(Exchange):
    def __init__(self, asked: ModelRequest, cap: Cap, reader: ReplyReader) -> None:
        self.name, self.requires = asked.name, asked.model.requires
        self._asked = asked
        self._cap = cap
        self._reader = reader
        self.least_milli = math.ceil(self._worst_case_milli(min(cap.tokens, cap.least_tokens)))
        self.most_milli = math.ceil(self._worst_case_milli(cap.tokens))
        self._tally = Tally()
        self._streaming = False
        self._whole: Json = {}
        # The events that end the stream: the one for the receipt, and what follows it.
        self._kept: tuple[bytes, Json] | None = None
        self._end: bytes | None = None

    def request(self, budget_milli: int) -> BackendRequest:
        asked, cap = self._asked, self._cap
        if budget_milli < self.most_milli:
            for_input = self._worst_case_milli(0)
            for_a_token = self._worst_case_milli(1) - for_input
            cap = self._cap = cap._replace(tokens=int((budget_milli - for_input) / for_a_token))
        body = asked.body | {cap.field: cap.tokens} if cap.field else asked.body
        headers = {**asked.headers, "content-type": JSON}
        return BackendRequest("POST", asked.target, to_json(body), headers)

    async def relay(self, response: BackendReply, reply: AppReply) -> None:
        self._streaming = response.headers.get("content-type", "").lower().startswith(EVENTS)
        headers = {"coinslot-max-output-tokens": str(self._cap.tokens)} if self._cap.field else {}
        reply.describe(200, EVENTS if self._streaming else JSON, headers)
        if not self._streaming:
            self._whole = self._parsed(await response.whole())
            self._reader.read_whole(self._whole, self._tally)
            self._tally.finished = True
            return
        await self._relay_events(response, reply)
        if not self._tally.finished:
            raise UpstreamFailed("the stream ended before its output did")

    @property
    def nearly_over(self) -> bool:
        return self._tally.finished

    def cost(self, ending: Ending, seconds: float) -> Cost:
        tally, asked = self._tally, self._asked
        known = tally.reported or asked.estimated_input
        # A whole reply of llama.cpp reports only its first prompt and its first output.
        several = self._cap.outputs > 1
        if several and known.all_input < asked.estimated_input.all_input:
            known = asked.estimated_input._replace(output=known.output)
        usage = known._replace(output=max(known.output, tally.output_seen))
        if tally.finished and tally.reported and (usage == tally.reported or not several):
            return Cost(tally.reported.price_milli(asked.model))
        left_a_stream = self._streaming and ending is Ending.HUNG_UP
        if not (tally.finished or tally.output_seen or left_a_stream):
            return Cost()
        return Cost(usage.price_milli(asked.model), estimated=True)

    def last_piece(self, receipt: Json) -> bytes:
        if not self._streaming:
            return to_json(self._whole | {"coinslot": receipt})
        if self._kept:
            self._kept[1]["coinslot"] = receipt
        return (self._take_kept() or b": coinslot %b\n\n" % to_json(receipt)) + (self._end or b"")

    def _worst_case_milli(self, cap_tokens: int) -> Decimal:
        usage = Usage(input=self._asked.most_input_tokens, output=cap_tokens * self._cap.outputs)
        return usage.exact_milli(self._asked.model)

    async def _relay_events(self, response: BackendReply, reply: AppReply) -> None:
        parser = EventParser()
        async for piece in response.pieces():
            await self._relay(parser.feed(piece), reply)
            if self._end is not None:
                return
            if self._tally.output_seen > _OVERRUN * self._cap.tokens * self._cap.outputs:
                raise UpstreamFailed(f"{self._cap.field} was ignored; see cap_field")
        # A server may leave out the blank line after its last event.
        await self._relay(parser.feed(b"\n\n"), reply)

    async def _relay(self, events: list[Event], reply: AppReply) -> None:
        """Send the events that arrived together in one piece, up to any that is a failure."""
        passed = bytearray()
        try:
            for event in events:
                if self._end is None:
                    passed += self._read(event)
        finally:
            if passed:
                await reply.send(bytes(passed))

    def _read(self, event: Event) -> bytes:
        """Count an event, and return what can be relayed now."""
        tally = self._tally
        if not event.data:
            return event.encoded()
        if event.data == _DONE:
            tally.finished |= bool(tally.output_seen or tally.reported)
            self._end = event.encoded()
            return b""
        message = self._parsed(event.data)
        step = self._reader.read_event(message, tally)
        if step is Step.DROP:
            return b""
        if step is Step.END:
            self._end = _encoded(event.name, message) if self._kept else b""
            self._kept = self._kept or (event.name, message)
            return b""
        earlier = self._take_kept()
        if step is Step.KEEP:
            self._kept = event.name, message
            return earlier
        return earlier + _encoded(event.name, message)

    def _take_kept(self) -> bytes:
        kept, self._kept = self._kept, None
        return _encoded(*kept) if kept else b""

    def _parsed(self, data: bytes) -> Json:
        """A reply or an event, with the app's name for the model in place of the backend's."""
        try:
            message = from_json(data)
        except ValueError:
            message = None
        if not isinstance(message, dict):
            raise UpstreamFailed("a reply that is not a JSON object")
        if message.get("error") or "error" in (message.get("type"), message.get("object")):
            raise UpstreamFailed("an error in a 2xx reply")
        for part in (message, message.get("response"), message.get("message")):
            if isinstance(part, dict) and "model" in part:
                part["model"] = self.name
        return message


def _encoded(name: bytes, message: Json) -> bytes:
    return Event(name, to_json(message)).encoded()
