"""How a failed call is logged and shown."""

import asyncio
import logging
from collections.abc import Mapping, Sequence

from coinslot.chassis.errors import Error, Forbidden, Unauthenticated
from coinslot.chassis.rpc import statuses
from coinslot.chassis.telemetry import logs
from coinslot.console.routes import Blocks, Load
from coinslot.console.ui.blocks import Block, Notice
from coinslot.console.ui.cells import sentence
from coinslot.console.visit import Visit

log = logging.getLogger(__name__)


def as_error(failure: BaseException) -> Error:
    """Logs what is not the administrator's doing."""
    if not isinstance(failure, Error):
        log.error("failed", exc_info=failure)
        return Error()
    if _is_ours(failure):
        log.warning("failed", extra={"code": failure.code, "cause": failure.detail})
    return failure


def explained(error: Error) -> str:
    """An error as a sentence. A failure on our side says where to look in the logs."""
    # An error with a code of its own has the detail that its service chose to show.
    detail = error.detail if error.code != type(error).code else statuses.shown_detail(error)
    if _is_ours(error):
        detail += f" Support id {logs.support_id.get()}."
    return sentence(detail)


def notice_of(failure: BaseException, part: str = "") -> Notice:
    """What stands in for a part that failed. A refusal of the caller is the whole page's."""
    if isinstance(failure, Unauthenticated | Forbidden):
        raise failure
    cause = explained(as_error(failure))
    return Notice(f"{part} could not be loaded. {cause}" if part else cause, "bad")


async def loaded(visit: Visit, content: Load | Blocks, part: str = "") -> Sequence[Block]:
    try:
        blocks = await content(visit) if callable(content) else content
    except Exception as failure:
        return [notice_of(failure, part)]
    return blocks if isinstance(blocks, Sequence) else [blocks]


async def all_loaded(visit: Visit, parts: Mapping[str, Load]) -> list[Block]:
    """Loads the named parts of one card side by side."""
    found = await asyncio.gather(*(loaded(visit, load, name) for name, load in parts.items()))
    return [block for blocks in found for block in blocks]


def _is_ours(error: Error) -> bool:
    return statuses.status_of(error)[1] >= 500
