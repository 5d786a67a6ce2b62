"""Messages that wait for their reader: personal, or sent to everyone."""
