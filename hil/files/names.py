"""Names of benches and inverters. They go into MQTT topics, InfluxDB, CSV and HTML as they stand."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection

from hil.files.limits import MOST_NAME_LENGTH
from hil.files.table import show

_MARKS = "-_."


def name_problem(name: str) -> str | None:
    if len(name) > MOST_NAME_LENGTH:
        return f"has {len(name)} characters. Shorten it to {MOST_NAME_LENGTH}."
    for place, char in enumerate(name):
        follows = place > 0 and (char in _MARKS or unicodedata.category(char) in ("Mn", "Mc"))
        if not (char.isalpha() or char.isdecimal() or follows):
            return (
                f"is {show(name)}, which {'holds' if place else 'begins with'} {show(char)}. Names go into "
                'MQTT topics and databases: use letters, digits, "-", "_" and ".", and begin with a letter '
                "or a digit."
            )
    return None


def list_buses(buses: Collection[int]) -> str:
    """Such as "bus 4" or "buses 1, 2, 3"."""
    listed = ", ".join(map(str, sorted(buses)[:12])) + (", …" if len(buses) > 12 else "")
    return f"bus {listed}" if len(buses) == 1 else f"buses {listed}"
