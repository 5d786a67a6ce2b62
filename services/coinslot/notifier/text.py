"""What people type, made regular."""

from coinslot.chassis.errors import Invalid


def one_line(text: str) -> str:
    return " ".join(text.split())


def paragraphs(text: str) -> str:
    return "\n".join(text.splitlines()).strip()


def filled(text: str, field: str) -> str:
    if not text:
        raise Invalid(f"{field} must not be blank.", field=field)
    return text
