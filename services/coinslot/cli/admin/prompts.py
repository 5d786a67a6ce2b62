"""Passwords come from the terminal or from standard input, and never from an argument."""

import sys

import typer

from coinslot.chassis.errors import SetupError


def password(prompt: str, *, twice: bool = False) -> str:
    if sys.stdin.isatty():
        return str(typer.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))
    try:
        line = sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise SetupError("The password on standard input must be UTF-8 text.") from None
    if not line:
        raise SetupError("This needs a password: run it in a terminal, or pipe the password in.")
    return line
