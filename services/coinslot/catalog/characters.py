"""Finds the characters that a paste from a web page or a chat leaves in a file unseen."""

import unicodedata

# Controls, zero-width marks, and every space and line separator.
_INVISIBLE = ("Cc", "Cf", "Zs", "Zl", "Zp")


def invisible_in(text: str) -> str | None:
    """Words for the first character that can't be seen, or can't be told from a plain space."""
    for character in text:
        if character not in " \t\n" and unicodedata.category(character) in _INVISIBLE:
            name = unicodedata.name(character, "a control character")
            return f"an invisible character, U+{ord(character):04X} ({name.lower()})"
    return None
