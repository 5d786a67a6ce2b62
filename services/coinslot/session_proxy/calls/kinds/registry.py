"""The kinds of backend, by their `kind` in the catalog."""

from collections.abc import Callable

from coinslot.catalog.backends import Backend
from coinslot.session_proxy.calls.kinds.anthropic import AnthropicKind
from coinslot.session_proxy.calls.kinds.http import HttpKind
from coinslot.session_proxy.calls.kinds.interface import Kind
from coinslot.session_proxy.calls.kinds.openai import OpenAiKind

KINDS: dict[str, Callable[[Backend], Kind]] = {
    "openai": OpenAiKind,
    "anthropic": AnthropicKind,
    "http": HttpKind,
}
