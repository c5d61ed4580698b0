"""Reads TOML, and quotes a user's values in messages."""

from __future__ import annotations

import difflib
import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hil.errors import InputError
from hil.files.limits import MOST_TOML_BYTES
from hil.files.size_checks import toml_excess
from hil.files.text import read_text

FORMAT = 1
_SYNTAX_HINTS = (
    ("^(<{7}|={7}|>{7})", "Resolve the merge conflict."),
    ("^```", "Remove the Markdown fence around the text."),
    ("[“”„‘’]", 'Use straight quotes (").'),
    ("[\u00a0\u200b\u202f\ufeff]", "The line holds an invisible character; type it again."),
    ("[−–]", "Use a plain minus sign (-)."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point: 0.5, not 0,5."),
    (r"[=,\[]\s*[-+]?\.\d|\d\.(?![\d\w])", "Write a digit on both sides of a decimal point: 0.5, 1.0."),
    (r'"[^"]*\\', "Write paths with forward slashes."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-z%]+\s*($|[,}#])", "Leave the unit out: the key's name gives it."),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", "Put text in quotes."),
    (r"\{[^}]*$", "Keep a { … } table on one line."),
)


def read_toml(path: Path, limit_bytes: int = MOST_TOML_BYTES) -> dict[str, Any]:
    text = read_text(path, limit_bytes)
    if excess := toml_excess(text):
        raise InputError(f"{path}: {excess}. Check that it is the right file.")
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {_explain(error, text)}") from None
    if not values:
        raise InputError(f"{path}: the file is empty. Check that it was saved.")
    if isinstance(version := values.get("format"), int) and version > FORMAT:
        raise InputError(
            f"{path}: format is {show(version)}; this release reads format {FORMAT}. Upgrade droopguard."
        )
    return values


def _explain(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return "its brackets are nested too deeply."
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line.partition("#")[0].strip(" \t")[:200]
    if "overwrite" in str(error) or "twice" in str(error):
        hint = "Give each key and [table] once; tables that repeat take double brackets."
    else:
        hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
    return f"{str(error)[:200]}, in `{_printable(line)}`. {hint}".rstrip()


def _printable(text: str) -> str:
    """Without what would act on a terminal, and without the password of a URL."""
    text = re.sub(r"://[^\s\"']*@", "://…@", text)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def show(value: object) -> str:
    """A user's value, short and safe to print, as TOML would spell it."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        return "[" + ", ".join(map(show, value[:4])) + (", …]" if len(value) > 4 else "]")
    if isinstance(value, int) and abs(value) > 1e30:
        return "a number of over 30 digits"
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    text = _printable(text[:2000])
    return text if len(text) <= 80 else text[:79] + "…"


def suggest(found: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of `known`, or else lists them."""
    options = {option.casefold(): option for option in known}
    if near := difflib.get_close_matches(found[:100].casefold(), options, n=1):
        return f"Did you mean {show(options[near[0]])}?"
    listed = ", ".join(_printable(option[:80]) for option in list(options.values())[:30])
    return f"Choose from: {listed}{', …' if len(options) > 30 else '.'}"
