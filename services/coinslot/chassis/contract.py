"""What the protos say about each RPC. The server, its clients and the gateway all read this."""

import importlib
import pkgutil
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, cast

from google.api import annotations_pb2
from google.protobuf import message_factory
from google.protobuf.descriptor import (
    FileDescriptor,
    MethodDescriptor,
    ServiceDescriptor,
)
from google.protobuf.message import Message

import coinslot.api
from coinslot.api.options.v1 import options_pb2

DEFAULT_TIMEOUT_SECONDS = 15
DEFAULT_MAX_BODY_KIB = 256
DEFAULT_PER_MINUTE = 1200
MAX_HEADER_KIB = 32
# Above the largest upload and the largest chunk.
MAX_MESSAGE_BYTES = 128 * 1024 * 1024


@dataclass(frozen=True)
class Route:
    verb: str
    template: str
    # Whether the last variable takes all the rest of the path, slashes included.
    open_ended: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{self.verb} {self.template}"


@dataclass(frozen=True)
class Rpc:
    method: MethodDescriptor
    served_by: str
    access: options_pb2.Access
    route: Route | None
    timeout_seconds: int
    max_body_bytes: int
    per_minute: int | None
    flag: str
    # Empty for an RPC of the core.
    module: str

    @property
    def name(self) -> str:
        """As gRPC has it: `coinslot.api.auth.v1.AuthService/GetKeys`."""
        return f"{self.method.containing_service.full_name}/{self.method.name}"

    @cached_property
    def short_name(self) -> str:
        """As people write it: `AuthService/GetKeys`."""
        return self.name.rpartition(".")[2]

    @cached_property
    def only_reads(self) -> bool:
        return self.route is not None and self.route.verb == "GET"

    @property
    def relays(self) -> bool:
        """Whether it streams both ways, as a call that is passed on to another server does."""
        return bool(self.method.client_streaming and self.method.server_streaming)

    @property
    def handler_name(self) -> str:
        return re.sub(r"(?<!^)(?=[A-Z])", "_", self.method.name).lower()

    @property
    def request_type(self) -> type[Message]:
        return message_factory.GetMessageClass(self.method.input_type)

    def exists(self, *, development: bool, modules_off: Collection[str] = ()) -> bool:
        return (development or not self.access.development_only) and self.module not in modules_off


def _route(verb: str, template: str) -> Route:
    return Route(verb.upper(), template.replace("=**}", "}"), template.endswith("=**}"))


def describe(method: MethodDescriptor) -> Rpc:
    options = method.GetOptions().Extensions
    service_options = method.containing_service.GetOptions().Extensions
    limits = options[options_pb2.limits]
    http: Any = options[cast(Any, annotations_pb2.http)]
    verb = http.WhichOneof("pattern")
    return Rpc(
        method=method,
        served_by=service_options[options_pb2.served_by],
        access=options[options_pb2.access],
        route=_route(verb, getattr(http, verb)) if verb else None,
        timeout_seconds=limits.timeout_seconds or DEFAULT_TIMEOUT_SECONDS,
        max_body_bytes=(limits.max_body_kib or DEFAULT_MAX_BODY_KIB) * 1024,
        per_minute=limits.per_minute or None,
        flag=options[options_pb2.flag],
        module=options[options_pb2.rpc_module] or service_options[options_pb2.module],
    )


@cache
def files() -> list[FileDescriptor]:
    modules = pkgutil.walk_packages(coinslot.api.__path__, "coinslot.api.")
    return [importlib.import_module(m.name).DESCRIPTOR for m in modules if m.name.endswith("_pb2")]


@cache
def services() -> dict[str, ServiceDescriptor]:
    """Every gRPC service, by its name without the package. No two may share one."""
    return {name: service for file in files() for name, service in file.services_by_name.items()}


@cache
def rpcs() -> dict[str, Rpc]:
    """Every RPC of every service, by name."""
    described = [describe(method) for service in services().values() for method in service.methods]
    return {rpc.name: rpc for rpc in described}
