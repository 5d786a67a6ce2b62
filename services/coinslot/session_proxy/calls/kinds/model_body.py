"""The body of a request to a model, reduced to what is safe to send, and measured."""

import codecs
from collections.abc import Collection, Mapping
from typing import Any

from pydantic_core import from_json, to_json

from coinslot.catalog.backends import Model
from coinslot.chassis.errors import Invalid
from coinslot.session_proxy.calls.errors import NoSuchModel, Unpriced
from coinslot.session_proxy.calls.exchanges.interface import Json
from coinslot.session_proxy.calls.exchanges.tokens import (
    NO_OUTPUT,
    Cap,
    ModelRequest,
    ReplyReader,
    TokenExchange,
)
from coinslot.session_proxy.calls.exchanges.usage import Usage, fewest_tokens

# The most outputs, or images, that one call may ask for.
MAX_OUTPUTS = 128

# The tokens that a server's chat template adds to a prompt, and those that explain tools.
_TEMPLATE_TOKENS = 100
_TOOL_TOKENS = 600
_IMAGE_TYPES = ("image", "image_url", "input_image")

# The types of content that may be sent, and the keys that each keeps beside its `type`.
ContentTypes = Mapping[str, Collection[str]]


def json_object(raw: bytes) -> Json:
    try:
        given = from_json(raw.removeprefix(codecs.BOM_UTF8), allow_inf_nan=False)
    except ValueError as error:
        raise Invalid(f"The body is not JSON in UTF-8: {error}.") from None
    if not isinstance(given, dict):
        raise Invalid("The body must be one JSON object.")
    return given


def model_named(models: Mapping[str, Model], asked: object) -> tuple[str, Model]:
    """The model that a request names, whatever its letter case and spaces."""
    if not isinstance(asked, str):
        raise Invalid(f"model must be one of {', '.join(models)}.", field="model")
    folded = asked.strip().lower()
    name = asked if asked in models else next((n for n in models if n.lower() == folded), None)
    if name is None:
        raise NoSuchModel(f"model must be one of {', '.join(models)}.", field="model")
    return name, models[name]


class ModelBody:
    """Only `allowed` fields are kept, because an unknown one could beat the cap or raise the cost.

    A `refused` field is an error, because without it the reply would not be what the app asked for.
    """

    def __init__(
        self,
        given: Json,
        models: Mapping[str, Model],
        allowed: Collection[str],
        refused: Collection[str] = (),
    ) -> None:
        self.name, self.model = model_named(models, given.get("model"))
        for key in refused:
            if given.get(key) and key not in self.model.fields:
                raise Unpriced(key)
        kept = {
            key: value
            for key, value in given.items()
            if value is not None and (key in allowed or key in self.model.fields)
        }
        self.fields = kept | self.model.input | {"model": self.model.upstream or self.name}
        # Some servers would take the text "true" for true.
        if not isinstance(self.fields.get("stream", False), bool):
            raise Invalid("stream must be true or false.", field="stream")
        self._images = self._image_bytes = 0

    def require_price(self, price: object, work: str) -> None:
        if price is None:
            raise Invalid(f"The model {self.name} is not sold for {work}.", field="model")

    def outputs(self, prompts: int = 1) -> int:
        """How many outputs the backend will make: `n` for each prompt."""
        n = self._whole_number("n", self.fields.get("n", 1))
        if not 1 <= n * prompts <= MAX_OUTPUTS:
            raise Invalid(f"n must be at least 1, and ask for at most {MAX_OUTPUTS} in all.")
        return n * prompts

    def take_cap(self, *keys: str) -> int:
        """Remove the app's caps on output, and return the lowest of them and the catalog's."""
        caps = [self._whole_number(key, self.fields.pop(key)) for key in keys if key in self.fields]
        # To llama.cpp, -1 is no limit.
        return min([self.model.max_output_tokens, *(cap for cap in caps if cap > 0)])

    def objects(self, key: str) -> list[Json]:
        found = self.fields.get(key, [])
        if not (isinstance(found, list) and all(isinstance(item, dict) for item in found)):
            raise Invalid(f"{key} must be a list of objects.", field=key)
        return found

    def check_tools(self, *types: str | None) -> None:
        """Allow only tools that the app itself runs. A backend charges for running its own."""
        for tool in self.objects("tools"):
            if tool.get("type") not in types:
                raise Unpriced(f"A tool of type {tool.get('type')}")

    def check_content(self, content: object, types: ContentTypes) -> None:
        """Allow text, and images that are in the body. Strip each part of its unknown keys."""
        for part in content if isinstance(content, list) else [content]:
            if not isinstance(part, dict):
                if isinstance(part, list):
                    raise Invalid("Content must be a text, or a list of objects.")
                continue
            kind = str(part.get("type"))
            if kind not in types:
                raise Unpriced(f"Content of type {kind}")
            for key in part.keys() - {"type", *types[kind]}:
                del part[key]
            if kind in _IMAGE_TYPES:
                self._images += 1
                self._image_bytes += len(_inline_image(part))
            self.check_content(part.get("content"), types)
            self.check_content(part.get("output"), types)

    def exchange(
        self,
        target: str,
        reader: ReplyReader,
        prompt_key: str,
        cap: Cap | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> TokenExchange:
        """Call it last, because it measures the fields. Only embeddings have no `cap`."""
        asked = ModelRequest(
            self.name,
            self.model,
            target,
            self.fields,
            headers or {},
            most_input_tokens=self._most_input_tokens() + (_TEMPLATE_TOKENS if cap else 0),
            estimated_input=self._estimated_input(prompt_key),
        )
        return TokenExchange(asked, cap or NO_OUTPUT, reader)

    def _most_input_tokens(self) -> int:
        """No token is shorter than a byte, so the body's size bounds its text."""
        return (
            len(to_json(self.fields))
            - self._image_bytes
            + self._images * self.model.max_image_tokens
            + (_TOOL_TOKENS if self.fields.get("tools") else 0)
        )

    def _estimated_input(self, key: str) -> Usage:
        """A low estimate, in which all but the last message under `key` was cached."""
        prompt = self.fields.get(key)
        is_chat = isinstance(prompt, list) and prompt and isinstance(prompt[-1], dict)
        fresh = fewest_tokens(prompt[-1] if prompt and is_chat else prompt, is_text=True)
        return Usage(input=fresh, cached_input=max(fewest_tokens(self.fields) - fresh, 0))

    @staticmethod
    def _whole_number(key: str, value: Any) -> int:
        if type(value) is int or (type(value) is float and value.is_integer()):
            return int(value)
        raise Invalid(f"{key} must be a whole number.", field=key)


def _inline_image(part: Json) -> str:
    match part:
        case {"source": {"type": "base64", "data": str(data)}}:
            return data
        case {"image_url": str(url) | {"url": str(url)}} if url.startswith("data:image/"):
            return url
    raise Unpriced("An image by URL or by file id")
