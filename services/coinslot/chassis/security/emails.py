"""When two email addresses are the same mailbox."""

_GMAIL = ("gmail.com", "googlemail.com")


def canonical(address: str) -> str:
    """For comparing, never for sending: not every mail server ignores a `+tag`."""
    local, _, domain = address.strip().lower().rpartition("@")
    local = local.partition("+")[0] or local
    return f"{local.replace('.', '')}@{_GMAIL[0]}" if domain in _GMAIL else f"{local}@{domain}"
