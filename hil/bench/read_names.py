"""Reads no more of a bench than the emergency stop needs, so that a half-edited file cannot block it."""

from __future__ import annotations

import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path

from hil.errors import InputError
from hil.files.limits import MOST_TOML_BYTES
from hil.files.names import name_problem
from hil.files.text import read_text

_LONGEST_LINE = 500
"""A name's line is shorter, but for its comment. A key of thousands of parts would take gigabytes."""


def identify(path: Path) -> tuple[str, list[str]]:
    """The bench's name and its inverters' names. Lines that are not TOML by themselves are passed over."""
    table, bench, inverters = "", "", []
    for line in read_text(path, MOST_TOML_BYTES).splitlines():
        if line.lstrip().startswith("["):
            table = line.partition("#")[0].strip("[] \t")
        elif "name" in line:
            with suppress(ValueError, RecursionError):
                name = tomllib.loads(line[:_LONGEST_LINE]).get("name")
                if isinstance(name, str) and table == "inverter":
                    inverters.append(unicodedata.normalize("NFC", name))
                elif isinstance(name, str) and not table:
                    bench = unicodedata.normalize("NFC", name)
    if not bench:
        raise InputError(f'{path}: it has no line such as name = "my-bench" above its first table')
    if problem := name_problem(bench):
        raise InputError(f"{path}: name {problem}")
    return bench, inverters
