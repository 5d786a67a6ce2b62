"""Live GPU sessions: their queue, their traffic and their metering."""
