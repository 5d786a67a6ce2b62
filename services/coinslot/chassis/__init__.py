"""What every service shares: server, access, errors, database, events, clock, telemetry."""
