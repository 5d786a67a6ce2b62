"""Clients of the REST API: `Server` for your own server, and `User` to act as an app does.

`AsyncServer` and `AsyncUser` are the same for asyncio. docs/clients.md is the manual.
"""

from coinslot.client.blocking import Hold, Server, User
from coinslot.client.errors import (
    AlreadyPaid,
    ApiError,
    CoinslotError,
    Conflict,
    Forbidden,
    HoldEnded,
    HoldInUse,
    InsufficientCredits,
    Invalid,
    JobFailed,
    JobTimedOut,
    NotFound,
    RateLimited,
    Unauthenticated,
    Unavailable,
    Unreachable,
)
from coinslot.client.holds import AsyncHold
from coinslot.client.server import AsyncServer
from coinslot.client.user import AsyncUser

__all__ = [
    "AlreadyPaid",
    "ApiError",
    "AsyncHold",
    "AsyncServer",
    "AsyncUser",
    "CoinslotError",
    "Conflict",
    "Forbidden",
    "Hold",
    "HoldEnded",
    "HoldInUse",
    "InsufficientCredits",
    "Invalid",
    "JobFailed",
    "JobTimedOut",
    "NotFound",
    "RateLimited",
    "Server",
    "Unauthenticated",
    "Unavailable",
    "Unreachable",
    "User",
]
