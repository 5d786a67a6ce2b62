"""`coinslot catalog`: the file of units, tiers and products."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(help="The file of units, tiers and products.", no_args_is_help=True)


@app.command()
def check(file: Annotated[Path, typer.Argument(envvar="COINSLOT_CATALOG")]) -> None:
    """Read a catalog as the services would. Any mistakes are listed, and it exits with 1."""
    from coinslot import catalog

    found = catalog.load(file)
    typer.echo("The catalog is sound.")
    typer.echo(f"Modules: {', '.join(sorted(found.modules)) or 'none'}")
    typer.echo(f"Units: {', '.join(found.units)}")
    typer.echo(f"Tiers: {' < '.join(found.tiers_by_rank)}")
    typer.echo(f"Features: {', '.join(found.features) or 'none'}")
    typer.echo(f"Products: {', '.join(found.products) or 'none'}")
    typer.echo(f"Worker: {'needed' if found.runs_jobs else 'not needed'}")
    for warning in found.warnings:
        typer.echo(f"Warning: {warning}")


@app.command()
def default() -> None:
    """Print the default catalog, to start your own from."""
    from coinslot import catalog

    typer.echo(catalog.DEFAULT.read_text(), nl=False)
