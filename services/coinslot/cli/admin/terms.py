"""Arguments that the commands for tiers, the beta and flags share."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

Days = Annotated[int | None, typer.Option(min=1, max=36_500, help="End it after this many days.")]
GrantReason = Annotated[
    str | None,
    typer.Option(help="admin (the default), or as paid: enterprise_contract or purchase."),
]


def end_after(days: int | None) -> str | None:
    return (datetime.now(UTC) + timedelta(days)).isoformat() if days else None
