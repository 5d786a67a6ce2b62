"""An OTLP collector that keeps the spans it is sent."""

from contextlib import asynccontextmanager
from dataclasses import dataclass

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from coinslot.local.ports import LOOPBACK, free_port


@dataclass(frozen=True)
class Span:
    service: str
    name: str
    trace: bytes
    id: bytes
    parent: bytes
    attributes: dict[str, str]


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.address = f"{LOOPBACK}:{free_port()}"
        self.spans = []
        self.raw = b""

    async def Export(self, request, _context):  # noqa: N802
        self.raw += request.SerializeToString()
        for batch in request.resource_spans:
            service = _texts(batch.resource.attributes)["service.name"]
            self.spans += [
                Span(service, s.name, s.trace_id, s.span_id, s.parent_span_id, _texts(s.attributes))
                for scope in batch.scope_spans
                for s in scope.spans
            ]
        return trace_service_pb2.ExportTraceServiceResponse()

    def lineage(self, span):
        """`service name` of each span from the trace's root down to this one, as far as known."""
        parent = next((s for s in self.spans if s.id == span.parent), None)
        return [*(self.lineage(parent) if parent else []), f"{span.service} {span.name}"]


def _texts(attributes):
    return {attribute.key: attribute.value.string_value for attribute in attributes}


@asynccontextmanager
async def running():
    collector, server = Collector(), grpc.aio.server()
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, server)
    server.add_insecure_port(collector.address)
    await server.start()
    try:
        yield collector
    finally:
        await server.stop(0)
