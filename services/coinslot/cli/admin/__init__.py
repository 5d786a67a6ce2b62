"""`coinslot admin`: a running deployment's administration, through its gateway.

Each topic is a file of commands, which calls with `client.Client` and prints with `output`.
"""

import typer

from coinslot.cli.admin import dead_letters, notifications, support

app = typer.Typer(help="Administer a running deployment.", no_args_is_help=True)
app.add_typer(dead_letters.app, name="dead-letters")
app.add_typer(notifications.app, name="notifications")
app.add_typer(support.app, name="support")
