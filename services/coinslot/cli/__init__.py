"""The `coinslot` command.

Commands import what they need when they run, so that each process carries only its own part.
"""

import os
import sys
from pathlib import Path

import typer

from coinslot.chassis.errors import Error, SetupError
from coinslot.cli import (
    admin,
    billing,
    catalog,
    dead_letters,
    deploy,
    doctor,
    init,
    ledger,
    local,
    stripe,
)

app = typer.Typer(
    help="The backend for mobile apps that sell GPU time and media jobs for credits.",
    no_args_is_help=True,
    add_completion=False,
    # Typer's tracebacks print local variables, which can hold secrets.
    pretty_exceptions_enable=False,
)
app.add_typer(init.app)
app.add_typer(local.app)
app.add_typer(deploy.app)
app.add_typer(doctor.app)
app.add_typer(admin.app, name="admin")
app.add_typer(catalog.app, name="catalog")
app.add_typer(ledger.app, name="ledger")
app.add_typer(billing.app, name="billing")
app.add_typer(stripe.app, name="stripe")
app.add_typer(dead_letters.app, name="dead-letters")


_READ_ENV_FILE = ("admin", "billing", "catalog", "dead-letters", "doctor", "ledger", "stripe")


@app.callback()
def _read_env_file(context: typer.Context) -> None:
    # In a folder that `coinslot init` made, `stripe sync` must not use the default catalog.
    if context.invoked_subcommand in _READ_ENV_FILE and Path(".env").is_file():
        from coinslot.local import env_file

        env_file.apply(env_file.files())


def main() -> None:
    # gRPC's own notices are not JSON, and say nothing that our logs don't.
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    try:
        app(prog_name="coinslot")
    except (SetupError, Error) as error:
        sys.exit(str(error))
