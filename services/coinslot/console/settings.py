"""What an operator can set for the console. It needs no database, no NATS and no key."""

from pydantic import Field

from coinslot.chassis.settings import Settings


class ConsoleSettings(Settings):
    # Where to serve.
    listen: str = "[::]:50051"
    # How long calls under way get to finish after SIGTERM.
    drain_seconds: float = Field(default=20, ge=0, le=3600)
