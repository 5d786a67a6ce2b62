"""One stream: the user's log from a given place on, in the format of server-sent events."""

from collections.abc import AsyncGenerator, Iterator
from dataclasses import dataclass
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.notifier.streams.hub import HEARTBEAT, Hub
from coinslot.notifier.streams.log import Event, EventLog

# No service may issue an event of these types.
OWN_PREFIX = "stream."

_OPENED = "retry: 2000\nevent: stream.opened\ndata: {}\n\n"
_HEARTBEAT = ": heartbeat\n\n"


@dataclass(frozen=True)
class Feed:
    hub: Hub
    log: EventLog
    clock: Clock

    async def follow(self, user_id: UUID, after: int | None, prefix: str) -> AsyncGenerator[str]:
        """The events whose type starts with `prefix`. It reads no faster than it is read."""
        with self.hub.listening(user_id) as listener:
            head = await self.log.start(user_id)
            listener.head = max(listener.head, head)
            if after is None:
                # With an id, so that a client that is cut off before any event can still resume.
                yield f"id: {head}\n{_OPENED}"
            else:
                # An id from the future: the database was restored, or it is another account's.
                yield _OPENED + (_reset(head) if after > head else "")
            cursor = head if after is None else min(after, head)
            while True:
                listener.woken.clear()
                text = ""
                if cursor < listener.head:
                    head, events = await self.log.read(user_id, cursor)
                    if head <= cursor:
                        # The database was restored under us. Reconnecting sorts that out.
                        return
                    text = "".join(_frames(events, cursor, head, prefix))
                    cursor = events[-1].number if events else head
                elif self.clock.now() >= listener.heartbeat_at:
                    text = _HEARTBEAT
                else:
                    await listener.woken.wait()
                if text:
                    listener.heartbeat_at = self.clock.now() + HEARTBEAT
                    yield text


def _frames(events: list[Event], cursor: int, head: int, prefix: str) -> Iterator[str]:
    if not events:
        yield _reset(head)
    for event in events:
        if event.number != cursor + 1:
            yield _reset(event.number - 1)
        if event.type.startswith(prefix):
            yield _frame(event)
        cursor = event.number


def _reset(number: int) -> str:
    """Events were missed and are no longer kept. The app should fetch its state again."""
    return _frame(Event(number, "stream.reset", "{}"))


def _frame(event: Event) -> str:
    return f"id: {event.number}\nevent: {event.type}\ndata: {event.data}\n\n"
