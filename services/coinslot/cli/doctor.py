"""`coinslot doctor`: checks each service's settings and all that it depends on."""

import asyncio
import importlib
import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coinslot.chassis import registry
from coinslot.chassis.errors import Error, SetupError
from coinslot.cli.deploy import known_service
from coinslot.cli.target import DEFAULT_DATA_DIR, DataDir

if TYPE_CHECKING:
    from coinslot.chassis.checks import Check

app = typer.Typer()

# A finding: whether it is good, its subject, and what was found or what to do.
Finding = tuple[bool, str, str]


@app.command()
def doctor(
    services: Annotated[list[str] | None, typer.Argument(help="Only these.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Check the settings and each dependency, and say what to fix. Exits with 1 on a fault."""
    names = [known_service(name) for name in services or registry.SERVICES]
    _adopt_local_stack(data_dir)
    faults = 0
    for name in names:
        typer.secho(name, bold=True)
        for good, subject, text in asyncio.run(_examine(name)):
            mark = typer.style("ok  " if good else "FAIL", fg="green" if good else "red")
            typer.echo(f"  {mark}  {subject}: {text}")
            faults += not good
    if faults:
        raise SetupError(f"Checks that failed: {faults}.")
    typer.echo("All is well.")


def _adopt_local_stack(data_dir: Path | None) -> None:
    from coinslot.local.data_dir import DataDir

    data = DataDir(data_dir or DEFAULT_DATA_DIR)
    if data_dir or (data.holds_a_stack and not os.environ.get("COINSLOT_DATABASE_URL")):
        if not (environment := data.environment()):
            raise SetupError(f"No stack is running in {data.path}. Start one with `coinslot up`.")
        os.environ.update(environment)


async def _examine(name: str) -> list[Finding]:
    from coinslot.catalog import checks as catalog_checks
    from coinslot.chassis import checks, host, settings

    # As `coinslot secrets` and the chart's Secrets name them, when one shell has every service's.
    suffix = name.upper().replace("-", "_")
    own = {
        setting: value
        for setting in ("service_key", "database_url")
        if (value := os.environ.get(f"{settings.PREFIX}{setting.upper()}_{suffix}"))
    }
    try:
        values = settings.load(host.find_service(name).settings, **own)
    except SetupError as error:
        return [(False, "settings", str(error))]
    listed = [catalog_checks.loads(values.catalog), *checks.common(name, values)]
    if importlib.util.find_spec(module := f"{registry.package_of(name)}.checks"):
        listed += importlib.import_module(module).checks(values)
    findings = await asyncio.gather(*(_run(check, checks.TIMEOUT_SECONDS) for check in listed))
    return [(True, "settings", values.mode), *findings]


async def _run(check: "Check", seconds: float) -> Finding:
    try:
        return True, check.subject, await asyncio.wait_for(check.run(), seconds)
    except SetupError as error:
        return False, check.subject, str(error)
    except TimeoutError:
        cause = f"No answer in {seconds} s"
    except (Error, OSError) as error:
        cause = str(error).rstrip(".")
    except Exception as error:
        # Only the type: a client library's text can quote a key.
        cause = type(error).__name__
    return False, check.subject, f"{cause}. {check.advice}"
