"""The operator's web pages. They call the admin RPCs as the administrator who is signed in."""

# What `coinslot serve` and `COINSLOT_ADDRESSES` call the process, and where the gateway shows it.
CONSOLE, CONSOLE_PATH = "console", "/console"
