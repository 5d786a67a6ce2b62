"""The one table that maps errors to gRPC and HTTP, and back."""

import json
from collections.abc import Mapping

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode

from coinslot.chassis import errors
from coinslot.chassis.rpc.wire import whole_units

STATUSES: dict[type[errors.Error], tuple[StatusCode, int]] = {
    errors.Invalid: (StatusCode.INVALID_ARGUMENT, 400),
    errors.Unauthenticated: (StatusCode.UNAUTHENTICATED, 401),
    errors.PaymentRequired: (StatusCode.FAILED_PRECONDITION, 402),
    errors.Forbidden: (StatusCode.PERMISSION_DENIED, 403),
    errors.NotFound: (StatusCode.NOT_FOUND, 404),
    errors.Conflict: (StatusCode.FAILED_PRECONDITION, 409),
    errors.TooLarge: (StatusCode.INVALID_ARGUMENT, 413),
    errors.OutOfRange: (StatusCode.OUT_OF_RANGE, 416),
    errors.Contradictory: (StatusCode.INVALID_ARGUMENT, 422),
    errors.RateLimited: (StatusCode.RESOURCE_EXHAUSTED, 429),
    errors.Error: (StatusCode.INTERNAL, 500),
    errors.UpstreamFailed: (StatusCode.UNAVAILABLE, 502),
    errors.Unavailable: (StatusCode.UNAVAILABLE, 503),
    errors.UpstreamTimedOut: (StatusCode.DEADLINE_EXCEEDED, 504),
}
_KINDS = {str(http): kind for kind, (_, http) in STATUSES.items()}

# gateway/edge.lua turns these two into the HTTP status and body.
HTTP_STATUS = "coinslot-http-status"
HTTP_BODY = "coinslot-http-body"
# And this into the `Content-Length` of a stream, which the transcoder would drop.
HTTP_LENGTH = "coinslot-http-length"
_RICH_STATUS = "grpc-status-details-bin"

# gRPC drops a reply whose metadata passes 8 KiB, and a detail may quote what a user sent.
_MAX_DETAIL_BYTES = 600

Metadata = tuple[tuple[str, str | bytes], ...]
Wire = tuple[StatusCode, str, Metadata]


def status_of(error: errors.Error) -> tuple[StatusCode, int]:
    return next(STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES)


def shown_detail(error: errors.Error) -> str:
    """A 5xx says nothing of its cause: that goes to the log, under the support id."""
    detail = error.default_detail if status_of(error)[1] >= 500 else error.detail
    return detail.encode(errors="replace")[:_MAX_DETAIL_BYTES].decode(errors="ignore")


def to_wire(error: errors.Error, support_id: str) -> Wire:
    """The arguments of `ServicerContext.abort`."""
    code, http = status_of(error)
    detail, facts = shown_detail(error), {} if http >= 500 else error.facts
    body = {"ok": False, "code": error.code, "detail": detail, "support_id": support_id}
    if "needed_milli" in facts:
        body |= _shortfall(facts)
    rich = status_pb2.Status(code=code.value[0], message=detail)
    rich.details.add().Pack(
        error_details_pb2.ErrorInfo(
            reason=error.code, domain="coinslot", metadata=facts | {"support_id": support_id}
        )
    )
    metadata: Metadata = (
        (HTTP_STATUS, str(http)),
        (HTTP_BODY, json.dumps(body)),
        (_RICH_STATUS, rich.SerializeToString()),
    )
    if wait_seconds := facts.get("retry_after_seconds"):
        metadata += (("retry-after", wait_seconds),)
    return code, detail, metadata


def _shortfall(facts: Mapping[str, str]) -> dict[str, object]:
    """The fields of an `INSUFFICIENT_CREDITS`, in the whole units that REST uses."""
    fields: dict[str, object] = {"unit": facts["unit"]}
    for name in ("needed", "available", "debt"):
        fields[name] = whole_units(int(facts.get(f"{name}_milli", 0)))
    return fields | {"resets_at": facts.get("resets_at", "").replace("+00:00", "Z") or None}


def from_wire(failure: grpc.aio.AioRpcError) -> errors.Error:
    """The error that another service raised, with its kind, code and facts."""
    metadata = dict(tuple(failure.trailing_metadata() or ()))
    kind, rich = _KINDS.get(str(metadata.get(HTTP_STATUS))), metadata.get(_RICH_STATUS)
    if kind is None or not isinstance(rich, bytes):
        return errors.Unavailable(f"{failure.code().name}: {failure.details()}")
    info = error_details_pb2.ErrorInfo()
    status_pb2.Status.FromString(rich).details[0].Unpack(info)
    error = kind(failure.details(), **info.metadata)
    error.code = info.reason
    return error
