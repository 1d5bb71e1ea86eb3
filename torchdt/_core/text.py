"""Showing text that may hold a file's name."""

import re

# Control codes, line separators, marks that reorder text, and bytes that did not decode.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escape, as Python does, each character with which a name could forge or hide a message."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
