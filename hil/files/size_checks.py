"""Quick counts that refuse TOML or JSON before its parser would take minutes or gigabytes."""

from __future__ import annotations

import re
from collections import Counter

from hil.files import limits

_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_DOT = r"[ \t]*+\.[ \t]*+"
_KEY = rf"{_PART}(?:{_DOT}{_PART})*+"
_TOO_MANY_PARTS = re.compile(rf"(?:{_PART}{_DOT}){{{limits.MOST_KEY_PARTS}}}")
_TOKEN = re.compile(
    r'''\#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+(?:"{3,5})?|'{3}(?:[^']|'(?!''))*+(?:'{3,5})?'''
    rf"|({_TOO_MANY_PARTS.pattern}|^[ \t]*+\[\[?+[ \t]*+{_KEY}|{_KEY}(?=[ \t]*+=))|{_KEY}",
    re.MULTILINE,
)
"""A comment, a long string, a key or a plain value. Only a key is captured."""


def toml_excess(text: str) -> str | None:
    """Words for the limit that the text is past, if any."""
    if excess := _count_excess(text, limits.MOST_TOML_VALUES):
        return excess
    keys: Counter[str] = Counter()
    for count, token in enumerate(_TOKEN.finditer(text)):
        if key := token[1]:
            if key not in keys and _TOO_MANY_PARTS.match(key.lstrip("[ \t")):
                line = text.count("\n", 0, token.start()) + 1
                return f"the key on line {line} has over {limits.MOST_KEY_PARTS} dotted parts, the limit"
            keys[key] += 1
            if len(keys) > limits.MOST_KEY_NAMES:
                return f"it has over {limits.MOST_KEY_NAMES:,} different keys, the limit"
        elif count > 2 * limits.MOST_TOML_VALUES:
            return f"it has over {limits.MOST_TOML_VALUES:,} values, the limit"
    if sum(key.count(".") * count for key, count in keys.items()) > limits.MOST_TABLES:
        return f"its dotted keys make over {limits.MOST_TABLES:,} tables, the limit"
    return None


def json_excess(text: str) -> str | None:
    """Likewise. It also counts the JSON that pandapower nests in strings."""
    return _count_excess(text, limits.MOST_JSON_VALUES)


def _count_excess(text: str, most_values: int) -> str | None:
    if text.count(",") > most_values:
        return f"it has over {most_values:,} values, the limit"
    if text.count("[") - text.count("[[") + text.count("{") > limits.MOST_TABLES:
        return f"it has over {limits.MOST_TABLES:,} lists and tables, the limit"
    return None
