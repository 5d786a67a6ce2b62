"""What Envoy says when it answers by itself, as CEL conditions. The first that holds wins."""

from dataclasses import dataclass

from coinslot.chassis import errors
from coinslot.chassis.security.tokens import TokenExpired


@dataclass(frozen=True)
class Refusal:
    when: str
    code: str = ""
    detail: str = ""
    status: int | None = None
    # Envoy's text is left for edge.lua, which takes the field's name from it.
    quotes_request: bool = False


def _like(error: type[errors.Error], when: str, status: int | None = None) -> Refusal:
    return Refusal(when, error.code, error.default_detail, status)


def _cause(text: str) -> str:
    return f"response.code_details.contains('{text}')"


def refusals(body_limits: dict[str, int], max_header_kib: int) -> list[Refusal]:
    """`body_limits` has each route's limit in bytes, by the route's name."""
    too_large = [
        Refusal(
            f"response.code == 413 && xds.route_name in {_routes_with(limit, body_limits)}",
            "BODY_TOO_LARGE",
            f"The body is over this route's limit of {_size(limit)}.",
        )
        for limit in sorted(set(body_limits.values()))
    ]
    return [
        _like(TokenExpired, _cause("Jwt_is_expired")),
        # With no keys a good token can't be told from a bad one, and a 401 would sign the app out.
        _like(errors.Unavailable, _cause("Jwks_remote_fetch_is_failed"), 503),
        _like(errors.Unauthenticated, _cause("jwt_authn"), 401),
        _like(errors.Unavailable, _cause("overload"), 503),
        Refusal(f"response.code == 400 && {_cause('transcode')}", quotes_request=True),
        Refusal("response.code == 404", errors.NotFound.code, "There is no such route."),
        Refusal("response.code == 405", "METHOD_NOT_ALLOWED", "This route takes another method."),
        Refusal("response.code == 408", "REQUEST_TIMEOUT", "The request arrived too slowly."),
        *too_large,
        Refusal(
            "response.code in [414, 431]",
            "HEADERS_TOO_LARGE",
            f"The URL and headers are over the limit of {max_header_kib} KiB.",
        ),
        _like(errors.UpstreamTimedOut, "response.code == 504"),
        _like(errors.Unavailable, "response.code in [502, 503]", 503),
        _like(errors.Error, "response.code >= 500"),
        Refusal("response.code >= 400", errors.Invalid.code, "The request is not valid HTTP."),
    ]


def _routes_with(limit: int, body_limits: dict[str, int]) -> list[str]:
    return [name for name, bytes_allowed in body_limits.items() if bytes_allowed == limit]


def _size(size_bytes: int) -> str:
    return f"{size_bytes >> 10} KiB" if size_bytes % 2**20 else f"{size_bytes >> 20} MiB"
