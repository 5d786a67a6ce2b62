"""Lets a command take an email wherever it takes a user id."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated
from uuid import UUID

import typer

from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import emails
from coinslot.cli.admin.client import IMPORTS, Client
from coinslot.cli.admin.output import Reply, printable
from coinslot.cli.admin.spreadsheets import open_sheet

User = Annotated[str, typer.Argument(metavar="USER", help="A user's id or email.")]
OnlyUser = Annotated[
    str | None, typer.Option("--user", metavar="USER", help="Only this user, by id or email.")
]

_ID_OR_EMAIL = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|\S+@\S+", re.IGNORECASE)
_USER_COLUMNS = ("userid", "userids", "id", "ids", "email", "emails", "emailaddress")
_MAX_USERS = 10_000
_LOOKUP_BATCH = 500


def user_id(client: Client, user: str) -> str:
    """Only a proved address counts: anyone can sign up with another person's."""
    user = user.strip()
    if "@" not in user:
        try:
            return str(UUID(user))
        except ValueError:
            raise SetupError(f"{user[:60]!r} is neither a user id nor an email.") from None
    found = _accounts(client, [user])
    for account in found:
        if account["email_verified"]:
            return str(account["user_id"])
    if found:
        ids = ", ".join(account["user_id"] for account in found)
        cause = (
            f"Nobody has proved {user}. If you mean an account that claims it, give its id: {ids}"
        )
    elif client.get(IMPORTS, query=user)["imports"]:
        cause = f"{user} was imported, and has not signed in yet. See `users waiting`"
    else:
        cause = f"No user has the address {user}"
    raise SetupError(printable(f"{cause}."))


def user_ids_of(client: Client, users: Sequence[str]) -> list[str]:
    """As `user_id` does, with one call for many addresses."""
    addresses = [user.strip() for user in users if "@" in user]
    owners = {
        emails.canonical(account["email"]): account["user_id"]
        for start in range(0, len(addresses), _LOOKUP_BATCH)
        for account in _accounts(client, addresses[start : start + _LOOKUP_BATCH])
        if account["email_verified"]
    }
    return [owners.get(emails.canonical(user)) or user_id(client, user) for user in users]


def _accounts(client: Client, addresses: Sequence[str]) -> list[Reply]:
    return list(client.post("/api/v1/admin/users/look-up", emails=addresses)["users"])


def optional_user_id(client: Client, user: str | None) -> str | None:
    return None if user is None else user_id(client, user)


def users_in(file: Path) -> list[str]:
    """A plain list of ids and emails, or a table with a column `user_id`, `id` or `email`."""
    found: list[str] = []
    with open_sheet(file, _USER_COLUMNS) as sheet:
        columns = [sheet.columns.index(name) for name in _USER_COLUMNS if name in sheet.columns]
        for line, row in sheet.rows:
            cells = (row[columns[0] :] or [""])[:1] if columns else [*filter(None, row)]
            for cell in cells:
                if not _ID_OR_EMAIL.fullmatch(cell):
                    cause = f"{cell[:60]!r} is not a user id or an email"
                    raise SetupError(f"{file}, line {line}: {cause}.")
            found += cells
            if len(found) > _MAX_USERS:
                raise SetupError(f"{file} has more than {_MAX_USERS:,} users.")
    if not found:
        raise SetupError(f"{file} has no user ids.")
    return found
