"""Options that several commands take."""

from datetime import UTC, datetime
from typing import Annotated

import typer


def rfc3339(text: str) -> str:
    """A date or a time as the API wants it. Without a zone it is UTC, as the tables show."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise typer.BadParameter("must be like 2027-01-31 or 2027-01-31T09:30+01:00") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).isoformat()


Time = Annotated[str | None, typer.Option(parser=rfc3339, metavar="TIME", help="A date or time.")]
Reason = Annotated[str, typer.Option(help="Why. It stays in the audit log.")]
Expires = Annotated[
    str | None, typer.Option(parser=rfc3339, metavar="TIME", help="When it ends. Unset is never.")
]
