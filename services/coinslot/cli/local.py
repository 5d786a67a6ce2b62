"""Commands for one machine: `up` and `demo`."""

import asyncio
import contextlib
import signal
import tempfile
from collections.abc import Coroutine
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import Annotated

import typer

from coinslot.chassis.errors import SetupError
from coinslot.cli.target import DEFAULT_DATA_DIR

app = typer.Typer()


@app.command()
def up(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The gateway's port.")] = 8000,
    host: Annotated[
        str, typer.Option(help="The gateway's IP address. 0.0.0.0 opens it to your network.")
    ] = "127.0.0.1",
    grpc_port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="One port, on loopback, for every gRPC service."),
    ] = None,
    env_file: Annotated[
        Path | None,
        typer.Option(help="Settings, as NAME=value. They win over this folder's .env."),
    ] = None,
    data_dir: Annotated[
        Path, typer.Option(help="Where data, keys and logs go.")
    ] = DEFAULT_DATA_DIR,
) -> None:
    """Run the whole stack on this machine, with its own PostgreSQL, NATS and Envoy."""
    from coinslot.local import env_file as env_files
    from coinslot.local import stack
    from coinslot.local.banner import banner
    from coinslot.local.data_dir import DataDir

    data, listen = DataDir(data_dir), stack.Listen(port, _ip_address(host), grpc_port)
    files = env_files.files(env_file)
    from_files = env_files.apply(files)

    async def run() -> None:
        async with stack.running(data, listen, typer.echo, from_files) as running:
            typer.echo(banner(running, data.logs, files))
            await asyncio.Event().wait()

    asyncio.run(_until_signalled(run()))


def _ip_address(host: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address(host.strip(" []").lower().replace("localhost", "127.0.0.1"))
    except ValueError:
        raise SetupError(f"--host must be an IP address such as 0.0.0.0, not {host!r}.") from None


@app.command()
def demo(
    url: Annotated[str, typer.Option(help="A stack in development mode.")] = (
        "http://127.0.0.1:8000"
    ),
    loop: Annotated[Path | None, typer.Option(help="An audio file to jam on.")] = None,
    video: Annotated[
        Path | None, typer.Option(help="Cut and caption this video, and don't jam.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Where the result goes: jam.wav, or edited.mp4.")
    ] = None,
    chunks: Annotated[int, typer.Option(help="How many chunks of four bars to fetch.")] = 4,
    bpm: Annotated[float, typer.Option(help="The loop's tempo.")] = 120,
    throwaway: Annotated[
        bool, typer.Option("--throwaway", help="Start a stack for the demo, and delete it after.")
    ] = False,
    seed: Annotated[
        bool,
        typer.Option("--seed", help="Add made-up customers, who call your backends and tasks."),
    ] = False,
    data_dir: Annotated[
        Path, typer.Option(help="With --seed: the stack's folder, to make an administrator.")
    ] = DEFAULT_DATA_DIR,
) -> None:
    """Act as the app: sign in, jam with a live meter or edit a video, and show the cost."""
    from coinslot.cli import demo_video
    from coinslot.cli.demo import play
    from coinslot.cli.demo_seed import fill

    result = out or Path("edited.mp4" if video else "jam.wav")
    if seed and (video or loop or throwaway):
        raise SetupError("--seed can't be used with --video, --loop or --throwaway.")
    if video and loop:
        raise SetupError("Choose one of --video and --loop.")
    if video:
        demo_video.check_files(video, result)

    async def run() -> None:
        async with contextlib.AsyncExitStack() as resources:
            target = await _throwaway_stack(resources) if throwaway else url.strip()
            if seed:
                await fill(target, data_dir)
            elif video:
                await demo_video.edit(target, video, result)
            else:
                await play(target, loop=loop, out=result, chunks=chunks, bpm=bpm)

    if not asyncio.run(_until_signalled(run())):
        raise typer.Abort


async def _throwaway_stack(resources: contextlib.AsyncExitStack) -> str:
    from coinslot.local import ports, stack
    from coinslot.local.data_dir import DataDir

    typer.echo("Starting a throw-away stack...")
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="coinslot-")))
    starting = stack.running(DataDir(folder), stack.Listen(ports.free_port()), typer.echo)
    return (await resources.enter_async_context(starting)).url


async def _until_signalled(work: Coroutine[None, None, None]) -> bool:
    """Whether the work ran to its end. A signal cancels it once, so its clean-up is never cut."""
    task = asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # `nohup` asks for hang-ups to be ignored.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
    with contextlib.suppress(asyncio.CancelledError):
        await task
    return not task.cancelled()
