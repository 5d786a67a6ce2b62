"""`coinslot admin credit`"""

from typing import Annotated
from uuid import UUID, uuid4

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Expires, Reason
from coinslot.cli.admin.output import AsJson, Cursor, Limit

app = typer.Typer(help="Users' credit.", no_args_is_help=True)

_PATH = "/api/v1/credits/admin"

Key = Annotated[
    str | None, typer.Option(help="An idempotency key: a repeat with the same one does nothing.")
]


@app.command()
def show(user_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Show a user's credit in each unit."""
    columns = ["unit", "available", "held", "debt", "resets_at", "expires_at"]
    output.table(Client(url).get(f"{_PATH}/users/{user_id}"), "credits", columns, as_json)


@app.command()
def history(
    user_id: UUID,
    unit: Annotated[str, typer.Option(help="Only entries in this unit.")] = "",
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List a user's journal, newest entry first."""
    path = f"{_PATH}/users/{user_id}/history"
    reply = Client(url).get(path, unit=unit, limit=limit, cursor=cursor)
    columns = ["created_at", "kind", "amount", "unit", "reason", "charge_id"]
    output.table(reply, "entries", columns, as_json)


@app.command()
def grant(
    user_id: UUID,
    amount: float,
    unit: Annotated[str, typer.Argument(help="Such as gpu_seconds.")],
    reason: Reason,
    expires: Expires = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give a user credit."""
    reply = Client(url).post(
        f"{_PATH}/grant",
        user_id=str(user_id),
        amount=amount,
        unit=unit,
        reason=reason,
        expires_at=expires,
        idempotency_key=key or str(uuid4()),
    )
    output.done(reply, f"Granted. {_standing(reply)}", as_json)


@app.command()
def refund(
    user_id: UUID,
    charge_id: Annotated[UUID, typer.Argument(help="From the history. A GPU session's is its id.")],
    reason: Reason,
    amount: Annotated[float | None, typer.Option(help="Unset is all that is left of it.")] = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give back some or all of a charge."""
    reply = Client(url).post(
        f"{_PATH}/refund",
        user_id=str(user_id),
        charge_id=str(charge_id),
        amount=amount,
        reason=reason,
        idempotency_key=key or str(uuid4()),
    )
    output.done(reply, f"Refunded {reply['refunded']:.15g}. {_standing(reply)}", as_json)


@app.command()
def rebuild(user_id: UUID, url: Url = None, as_json: AsJson = False) -> None:
    """Recompute a user's cached balances from the journal."""
    reply = Client(url).post(f"{_PATH}/rebuild/{user_id}")
    output.done(reply, f"Rebuilt. Rows corrected: {reply['corrected']}.", as_json)


def _standing(reply: output.Reply) -> str:
    return f"The user has {reply['credit']['available']:.15g} {reply['credit']['unit']}."
