"""DeadLetterService, which every service serves for its own consumers."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.events.v1 import dead_letters_pb2 as pb
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import NotFound
from coinslot.chassis.events import dead_letters
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp

_MAX_LISTED = 500


@dataclass(frozen=True)
class DeadLetterRpc:
    database: Database

    async def list_dead_letters(
        self, _request: pb.ListDeadLettersRequest, _: Call
    ) -> pb.ListDeadLettersResponse:
        async with self.database.transaction() as tx:
            letters = await dead_letters.list_all(tx)
        listed = [
            pb.DeadLetter(
                id=str(letter.id),
                consumer=letter.consumer,
                subject=letter.subject,
                error=letter.error,
                failed_at=timestamp(letter.failed_at),
            )
            for letter in letters[:_MAX_LISTED]
        ]
        return pb.ListDeadLettersResponse(dead_letters=listed, total=len(letters))

    async def replay_dead_letter(
        self, request: pb.ReplayDeadLetterRequest, _: Call
    ) -> pb.ReplayDeadLetterResponse:
        async with self.database.transaction() as tx:
            if not await dead_letters.replay(tx, UUID(request.id)):
                raise NotFound("There is no such dead letter.")
        return pb.ReplayDeadLetterResponse()
