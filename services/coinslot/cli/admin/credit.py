"""`coinslot admin credit`"""

from typing import Annotated
from uuid import UUID, uuid4

import typer

from coinslot.cli.admin import output
from coinslot.cli.admin.client import Client, Url
from coinslot.cli.admin.options import Expires, Reason, Time
from coinslot.cli.admin.output import AsJson, Cursor, Limit
from coinslot.cli.admin.user_lookup import User, user_id

app = typer.Typer(help="Users' credit.", no_args_is_help=True)

_PATH = "/api/v1/credits/admin"

Key = Annotated[
    str | None, typer.Option(help="An idempotency key: a repeat with the same one does nothing.")
]


@app.command()
def show(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Show a user's credit in each unit."""
    client = Client(url)
    columns = ["unit", "available", "held", "debt", "resets_at", "expires_at"]
    output.table(client.get(f"{_PATH}/users/{user_id(client, user)}"), "credits", columns, as_json)


@app.command()
def history(
    user: User,
    unit: Annotated[str, typer.Option(help="Only entries in this unit.")] = "",
    since: Time = None,
    until: Time = None,
    by_charge: Annotated[bool, typer.Option("--by-charge", help="A row for each charge.")] = False,
    limit: Limit = 50,
    cursor: Cursor = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List a user's journal, newest entry first."""
    client = Client(url)
    path = f"{_PATH}/users/{user_id(client, user)}/history"
    reply = client.get(
        path, unit=unit, since=since, until=until, by_charge=by_charge, limit=limit, cursor=cursor
    )
    columns = ["created_at", "kind", "amount", "unit", "reason", "charge_id"]
    columns += ["reference", "grant_id"] if by_charge else []
    output.table(reply, "entries", columns, as_json)


@app.command()
def grant(
    user: User,
    amount: float,
    unit: Annotated[str, typer.Argument(help="Such as gpu_seconds.")],
    reason: Reason,
    expires: Expires = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give a user credit."""
    client = Client(url)
    reply = client.post(
        f"{_PATH}/grant",
        user_id=user_id(client, user),
        amount=amount,
        unit=unit,
        reason=reason,
        expires_at=expires,
        idempotency_key=key or str(uuid4()),
    )
    output.done(reply, f"Granted. {_standing(reply)}", as_json)


@app.command()
def take_back(
    user: User,
    grant_id: Annotated[UUID, typer.Argument(help="From `history --by-charge`.")],
    reason: Reason,
    amount: Annotated[float | None, typer.Option(help="Unset is all that is left of it.")] = None,
    spent_too: Annotated[
        bool,
        typer.Option("--spent-too", help="Take what was spent too, from other credit or as debt."),
    ] = False,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Take back what is unspent of a mistaken grant."""
    client = Client(url)
    reply = client.post(
        f"{_PATH}/take-back",
        user_id=user_id(client, user),
        grant_id=str(grant_id),
        amount=amount,
        spent_too=spent_too,
        reason=reason,
        idempotency_key=key or str(uuid4()),
    )
    output.done(reply, f"Took back {reply['taken']:.15g}. {_standing(reply)}", as_json)


@app.command()
def refund(
    user: User,
    charge_id: Annotated[UUID, typer.Argument(help="From the history. A GPU session's is its id.")],
    reason: Reason,
    amount: Annotated[float | None, typer.Option(help="Unset is all that is left of it.")] = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give back some or all of a charge."""
    client = Client(url)
    reply = client.post(
        f"{_PATH}/refund",
        user_id=user_id(client, user),
        charge_id=str(charge_id),
        amount=amount,
        reason=reason,
        idempotency_key=key or str(uuid4()),
    )
    output.done(reply, f"Refunded {reply['refunded']:.15g}. {_standing(reply)}", as_json)


@app.command()
def rebuild(user: User, url: Url = None, as_json: AsJson = False) -> None:
    """Recompute a user's cached balances from the journal."""
    client = Client(url)
    reply = client.post(f"{_PATH}/rebuild/{user_id(client, user)}")
    output.done(reply, f"Rebuilt. Rows corrected: {reply['corrected']}.", as_json)


def _standing(reply: output.Reply) -> str:
    return f"The user has {reply['credit']['available']:.15g} {reply['credit']['unit']}."
