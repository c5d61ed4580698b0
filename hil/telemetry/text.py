"""Showing text that may have come from a user or from the network."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hil.errors import InputError


def printable(text: str) -> str:
    """Spells out line breaks, terminal escapes and whatever else is not a visible character or a space."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def warn(message: str) -> None:
    """Tells of trouble while a run goes on. It may block, so the control loop never calls it."""
    with suppress(OSError, ValueError):
        erase_live_view = "\x1b[J" if sys.stderr.isatty() else ""
        sys.stderr.write(f"{erase_live_view}droopguard: {printable(message)}\n")
        sys.stderr.flush()


@contextmanager
def warn_if_unwritten(say: Callable[[str], None] = warn) -> Iterator[None]:
    """For files that are written once there is a verdict. A full disk must not take the verdict with it."""
    try:
        yield
    except InputError as error:
        say(str(error))
