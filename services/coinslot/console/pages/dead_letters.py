"""Events that a service gave up on."""

from functools import partial

from coinslot.api.events.v1 import dead_letters_pb2
from coinslot.api.events.v1.dead_letters_pb2_grpc import DeadLetterServiceStub
from coinslot.chassis.errors import NotFound
from coinslot.chassis.registry import SERVICES
from coinslot.console.failures import all_loaded
from coinslot.console.inputs import Inputs
from coinslot.console.routes import Blocks, Card, Done, Form, Page, Routes
from coinslot.console.ui import cells
from coinslot.console.ui.blocks import Row, Table
from coinslot.console.visit import Visit, url

routes = Routes("/developers/dead-letters")


async def dead_letters_of(visit: Visit, service: str) -> dead_letters_pb2.ListDeadLettersResponse:
    request = dead_letters_pb2.ListDeadLettersRequest(service=service)
    return await visit.api.stub(DeadLetterServiceStub, service).ListDeadLetters(request)


@routes.page(tab="Dead letters")
async def dead_letters(_: Visit) -> Page:
    async def load(visit: Visit) -> Blocks:
        blocks = await all_loaded(visit, {name: partial(_of_service, name) for name in SERVICES})
        return blocks or Table([], "None. An event that fails six times waits here to be replayed.")

    return Page("Developers", [Card("", load)])


async def _of_service(service: str, visit: Visit) -> Blocks:
    reply = await dead_letters_of(visit, service)
    rows: list[Row] = [
        {
            f"{cells.count(reply.total, 'event')} in {service}": [
                letter.subject,
                cells.note(letter.consumer),
            ],
            "Last failure": letter.error,
            "Given up": letter.failed_at,
            "": cells.submit("Replay", url("developers", "dead-letters", service, letter.id)),
        }
        for letter in reply.dead_letters
    ]
    return Table(rows, "") if rows else []


@routes.form("/{service}/{id}")
def replay(visit: Visit) -> Form:
    service = visit.path["service"]
    if service not in SERVICES:
        raise NotFound("There is no such service.")

    async def submit(_: Inputs) -> Done:
        request = dead_letters_pb2.ReplayDeadLetterRequest(service=service, id=visit.path["id"])
        await visit.api.stub(DeadLetterServiceStub, service).ReplayDeadLetter(request)
        return Done("Replayed the event. If it fails again, it comes back here.")

    return Form("Replay an event", "Replay", submit, url("developers", "dead-letters"))
