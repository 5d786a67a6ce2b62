"""How the backend says no."""


class Refusal(Exception):
    """A well-formed call that is turned down: HTTP 200, with the message as its `error`."""
