"""The kinds of server that can run a task."""
