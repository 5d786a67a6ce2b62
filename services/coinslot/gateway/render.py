"""Writes the folder that Envoy runs from: its configuration, and every file that this names."""

import json
import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import certifi
import jinja2
import swagger_ui_bundle
from google.protobuf import descriptor_pb2
from google.protobuf.descriptor import FileDescriptor

from coinslot import catalog
from coinslot.api.options.v1 import options_pb2
from coinslot.chassis import contract, registry
from coinslot.chassis.errors import SetupError
from coinslot.chassis.rpc.call import CLIENT_ADDRESS
from coinslot.chassis.security import tls, tokens
from coinslot.chassis.settings import Settings
from coinslot.chassis.telemetry import tracing
from coinslot.gateway import openapi
from coinslot.gateway.refusals import refusals
from coinslot.gateway.settings import GatewaySettings

log = logging.getLogger(__name__)

_PACKAGED = Path(__file__).with_name("templates")
TEMPLATES = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "gateway"

_SLOWEST_BYTES_A_SECOND = 64 * 1024


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, setting: str, default_port: int | None = None) -> "Address":
        try:
            parts = urlsplit(text if "//" in text else f"//{text}")
            host, port = parts.hostname, parts.port or default_port
        except ValueError:
            host = port = None
        if not host or not port:
            raise SetupError(f"{setting} must hold a host and a port.")
        return cls(host, port)


@dataclass(frozen=True)
class Route:
    rpc: contract.Rpc
    verb: str
    template: str
    service: str

    @property
    def whole_seconds(self) -> int | None:
        """For the body to arrive and be answered, so that a trickle can't keep a call open."""
        method = self.rpc.method
        if method.client_streaming or method.server_streaming:
            return None
        return self.rpc.timeout_seconds + 1 + self.rpc.max_body_bytes // _SLOWEST_BYTES_A_SECOND

    @property
    def pattern(self) -> str:
        path = self.template.replace("{service}", self.service)
        pattern = "[^/]+".join(map(re.escape, re.split(r"\{[^}]*\}", path)))
        open_ended = self.rpc.route and self.rpc.route.open_ended
        return f"{pattern.removesuffix('[^/]+')}.*" if open_ended else pattern


@dataclass(frozen=True)
class Page:
    path: str
    file: str
    content_type: str
    content: bytes


def render(settings: GatewaySettings, folder: Path, grpc: Address | None = None) -> Path:
    """Fill `folder`, and return the path for Envoy's `--config-path`.

    With `grpc`, Envoy also passes native gRPC from that address to every service.
    """
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    modules_off = _modules_off(settings)
    rpcs = [
        rpc
        for rpc in contract.rpcs().values()
        if rpc.exists(development=settings.development, modules_off=modules_off)
    ]
    routes = _routes(rpcs)
    pages = _pages(routes, modules_off)
    for page in pages:
        (folder / page.file).write_bytes(page.content)
    (folder / "api.binpb").write_bytes(_descriptor_set(modules_off))
    (folder / "edge.lua").write_bytes((TEMPLATES / "edge.lua").read_bytes())

    listen = Address.parse(settings.gateway_listen, "COINSLOT_GATEWAY_LISTEN")
    loopback = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # noqa: S104
    verbs_by_pattern = defaultdict(list)
    for route in routes:
        verbs_by_pattern[route.pattern].append(route.verb)
    body_limits = {route.rpc.name: route.rpc.max_body_bytes for route in routes}
    body_limits["console"] = contract.DEFAULT_MAX_BODY_KIB * 1024
    template = jinja2.Template(
        (TEMPLATES / "envoy.yaml").read_text(), undefined=jinja2.StrictUndefined
    )
    config = folder / "envoy.yaml"
    config.write_text(
        template.render(
            folder=str(folder),
            listen=listen,
            itself=Address(loopback.get(listen.host, listen.host), listen.port),
            services={
                name: Address.parse(settings.address_of(name), f"COINSLOT_ADDRESSES: {name}")
                for name in registry.SERVICES
            },
            console=Address.parse(settings.address_of("console"), "COINSLOT_ADDRESSES: console"),
            grpc=grpc,
            grpc_routes={
                rpc.name.partition("/")[0]: rpc.served_by
                for rpc in rpcs
                if rpc.served_by in registry.SERVICES
            },
            cors=settings.cors_origins and _cors_script(settings.cors_origins),
            routes=routes,
            pages=pages,
            verbs_by_pattern=verbs_by_pattern,
            grpc_services=sorted({route.rpc.name.partition("/")[0] for route in routes}),
            body_limits=body_limits,
            refusals=refusals(body_limits, contract.MAX_HEADER_KIB),
            max_header_kib=contract.MAX_HEADER_KIB,
            max_message_bytes=contract.MAX_MESSAGE_BYTES,
            issuer=tokens.ISSUER,
            audience=tokens.AUDIENCE,
            key_refresh_seconds=tokens.GATEWAY_KEY_REFRESH_SECONDS,
            heap_bytes=settings.gateway_heap_mib * 2**20,
            trusted_hops=settings.trusted_proxy_hops,
            client_address_header=CLIENT_ADDRESS,
            log_every_request=settings.log_level == "debug",
            collector=_collector(folder),
            sampled_percent=100 * tracing.sampled_share(routine=False),
            reads_sampled_in_10000=round(10_000 * tracing.sampled_share(routine=True)),
            tls=tls if settings.tls_dir else None,
            tls_dir=settings.tls_dir,
            metrics=settings.metrics_listen
            and Address.parse(settings.metrics_listen, "COINSLOT_METRICS_LISTEN"),
        )
    )
    return config


def _modules_off(settings: Settings) -> Collection[str]:
    # A deployment may mount its catalog into the services alone, and they enforce it themselves.
    if settings.catalog and not settings.catalog.exists():
        log.warning("There is no %s, so the gateway routes every module.", settings.catalog)
        return ()
    return catalog.load(settings.catalog).modules_off


def _routes(rpcs: list[contract.Rpc]) -> list[Route]:
    routes = [
        Route(rpc, rpc.route.verb, rpc.route.template, service)
        for rpc in rpcs
        for service in registry.SERVICES
        if rpc.route and rpc.served_by in (service, registry.EVERY)
    ]
    # Envoy takes the first match, so `/jobs/stream` must come before `/jobs/{id}`. It tries
    # the routes one by one, so the proxy's, which are the busiest and overlap no other, lead.
    return sorted(
        routes, key=lambda r: (not r.template.startswith("/proxy/"), r.template.count("{"))
    )


def _pages(routes: list[Route], modules_off: Collection[str]) -> list[Page]:
    served = {contract.Route(route.verb, route.template) for route in routes}
    document = json.dumps(openapi.document(served, modules_off)).encode()
    swagger = Path(swagger_ui_bundle.swagger_ui_path)
    return [
        Page("/healthz", "healthz.json", "application/json", b'{"ok": true}'),
        Page("/openapi.json", "openapi.json", "application/json", document),
        Page("/docs", "docs.html", "text/html", (TEMPLATES / "docs.html").read_bytes()),
        *(
            Page(f"/docs/{name}", name, content_type, (swagger / name).read_bytes())
            for name, content_type in [
                ("swagger-ui.css", "text/css"),
                ("swagger-ui-bundle.js", "text/javascript"),
            ]
        ),
    ]


def _cors_script(origins: list[str]) -> str:
    members = ", ".join(f"[{json.dumps(origin)}] = true" for origin in origins)
    return f"local ORIGINS = {{{members}}}\n{(TEMPLATES / 'cors.lua').read_text()}"


def _descriptor_set(modules_off: Collection[str]) -> bytes:
    """What the transcoder knows of the protos. It leaves out of JSON a field that it can't name."""
    files: dict[str, bytes] = {}

    def add(file: FileDescriptor) -> None:
        if file.name not in files:
            for dependency in file.dependencies:
                add(dependency)
            files[file.name] = file.serialized_pb

    for file in contract.files():
        add(file)
    parsed = [descriptor_pb2.FileDescriptorProto.FromString(file) for file in files.values()]
    for message in (message for file in parsed for message in file.message_type):
        for field in list(message.field):
            if field.options.Extensions[options_pb2.field_module] in modules_off:
                message.field.remove(field)
    return descriptor_pb2.FileDescriptorSet(file=parsed).SerializeToString()


def _collector(folder: Path) -> dict[str, Any] | None:
    """The standard OTLP variables, which Envoy doesn't read by itself."""
    target = tracing.collector()
    if target is None:
        return None
    protocol, url = target
    secure = url.startswith("https:")
    if secure:
        # A copy, because Envoy may run in another image.
        trusted = os.environ.get("OTEL_EXPORTER_OTLP_CERTIFICATE") or certifi.where()
        (folder / "collector-ca.pem").write_bytes(Path(trusted).read_bytes())
    listed = os.environ.get("OTEL_EXPORTER_OTLP_HEADERS", "").split(",")
    headers = [item.partition("=") for item in listed if item.strip()]
    return {
        "url": url,
        "address": Address.parse(url, "OTEL_EXPORTER_OTLP_ENDPOINT", 443 if secure else 80),
        "grpc": protocol == "grpc",
        "tls": secure,
        "headers": [
            {"key": name.strip().lower(), "value": unquote(value.strip())}
            for name, _, value in headers
        ],
    }
