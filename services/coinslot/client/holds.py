"""A hold around a piece of work."""

from dataclasses import replace
from decimal import Decimal
from typing import Self

from coinslot.client import errors
from coinslot.client.connection import Call, Connection
from coinslot.client.errors import Json

Amount = float | Decimal


class AsyncHold:
    """Holds credit on entry. It captures if the block ends well, and releases if it raises."""

    # The hold's UUID, which is also the id of its charge.
    id: str
    # The user's credit after the latest step.
    credit: Json

    def __init__(self, connection: Connection, placing: Call, *, resume: bool) -> None:
        self._connection = connection
        self._placing = placing
        self._resume = resume
        self._ended = False

    async def __aenter__(self) -> Self:
        placing = replace(self._placing)
        reply = await self._connection.call(placing)
        self.id, self.credit = reply["hold_id"], reply["credit"]
        if reply["state"] == "captured":
            raise errors.AlreadyPaid(self.id)
        # Two blocks on one hold would do the work twice for one charge. But after a lost reply,
        # the earlier call that the server reports is this block's own.
        if reply["replayed"] and not (self._resume or placing.may_have_happened):
            raise errors.HoldInUse(self.id)
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._ended:
            return
        if error is None:
            await self.capture()
            return
        try:
            await self.release()
        except errors.CoinslotError as failure:
            error.add_note(f"Hold {self.id} could not be released: {failure}")

    async def capture(self, amount: Amount | None = None) -> Json:
        """Charge now: the whole hold, or `amount` of it. The rest goes back."""
        return await self._end("capture", {} if amount is None else {"amount": float(amount)})

    async def release(self) -> Json:
        """End the hold now, with no charge."""
        return await self._end("release", {})

    async def _end(self, action: str, body: Json) -> Json:
        call = Call("POST", f"{self._placing.path}/{self.id}/{action}", body, repeatable=True)
        reply: Json = await self._connection.transport.shield(self._connection.call(call))
        self._ended, self.credit = True, reply["credit"]
        return reply
