"""The jam protocol: live GPU sessions, with their queue, their traffic and their metering."""
