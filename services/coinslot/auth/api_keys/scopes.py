"""What a credential may call: single RPCs, or a scope, which is a name for a set of them.

A credential stores the RPCs. So a scope that grows in a later release widens no existing one.
"""

from collections.abc import Collection, Iterable

from coinslot.chassis import contract
from coinslot.chassis.errors import Invalid
from coinslot.chassis.security.credentials import OPERATOR

SCOPES = {
    "usage": {
        "ServerTokenService/VerifyToken",
        "ServerService/GetUser",
        "ServerService/Hold",
        "ServerService/Capture",
        "ServerService/Release",
        "ServerService/Charge",
        "ServerService/Refund",
        "EntitlementService/GetEntitlements",
        "UsageService/CheckUsage",
        "UsageService/HoldUsage",
        "UsageService/CaptureUsage",
        "UsageService/ReleaseUsage",
    },
    "grants": {"ServerService/Grant"},
}


def grantable_rpcs() -> list[str]:
    rpcs = contract.rpcs().values()
    return sorted(rpc.short_name for rpc in rpcs if OPERATOR in rpc.access.services)


def rpcs_granted(scopes: Iterable[str], rpcs: Iterable[str]) -> list[str]:
    """As a token must spell them."""
    granted = {rpc for scope in scopes for rpc in _rpcs_of(scope)} | set(map(_rpc_named, rpcs))
    if not granted:
        raise Invalid(
            f"scopes or rpcs must name what the credential may do. Scopes: {', '.join(SCOPES)}.",
            field="scopes",
        )
    return sorted(granted)


def scopes_covered(rpcs: Collection[str]) -> list[str]:
    return [scope for scope, needed in SCOPES.items() if needed.issubset(rpcs)]


def _rpcs_of(scope: str) -> set[str]:
    if rpcs := SCOPES.get(scope.strip().lower()):
        return rpcs
    raise Invalid(f"scopes: {scope.strip()} is not one of {', '.join(SCOPES)}.", field="scopes")


def _rpc_named(name: str) -> str:
    """A name may have its package, and any letter case."""
    short = name.strip().rpartition(".")[2].lower()
    for rpc in grantable_rpcs():
        if rpc.lower() == short:
            return rpc
    raise Invalid(f"rpcs: {name.strip()} is not an RPC that can be granted.", field="rpcs")
