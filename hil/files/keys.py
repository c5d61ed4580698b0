"""Declares the keys of a TOML table, and reads a table by its declaration.

A field of a `Keys` class is a key: its type, its default, and a `Key` with its meaning, range and other
units. Every error names the file, the key, what was found and what to do.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

import msgspec

from hil.errors import InputError
from hil.files.names import name_problem
from hil.files.table import FORMAT, show, suggest
from hil.files.units import MOST_PU, Scales, suggest_key

Pair = tuple[float, float]
_WANTED: dict[object, str] = {
    float: "a number",
    int: "a whole number",
    int | float: "a number",
    float | Literal["auto"]: 'a number, or "auto"',
    bool: "true or false",
    str: "some text in quotes",
    Path: "a file's path in quotes",
    Pair: "two numbers, [lowest, highest], with points for decimals",
    float | Pair: "a number, or two as [lowest, highest]",
    tuple[str, ...]: 'a list of texts, such as ["a", "b"]',
    dict[str, str]: 'a table of texts, such as { p_kw = "A" }',
    tuple[int | float, ...]: "a list of numbers, such as [1, 0xFFFF]",
}


@dataclass(frozen=True)
class Key:
    meaning: str = ""
    units: str = ""
    """Suffixes that may take the place of `_pu`, with spaces between. The range is in per unit."""
    above: float | None = None
    least: float | None = None
    most: float | None = None
    """Of a list of tables, its length."""
    choices: tuple[str, ...] = ()
    """Of a table, the words that stand for it with all its defaults."""
    check: Callable[[Any], str | None] | None = None
    """Gives words for what is wrong with a value."""
    needs: str = ""
    """A key without which this one would have no effect."""
    only: tuple[str, ...] = ()
    """Of a table, those of its keys that apply here."""


class Declared(NamedTuple):
    name: str
    spellings: tuple[str, ...]
    kind: Any
    key: Key
    default: Any
    table: type[Keys] | None
    """Its class, if it is a table or a list of tables."""

    @property
    def required(self) -> bool:
        """A table that requires nothing may be left out, and then reads as empty."""
        inner = declared(self.table).values() if self.table else None
        return self.default is msgspec.NODEFAULT and (inner is None or any(each.required for each in inner))

    @property
    def choices(self) -> tuple[Any, ...]:
        return get_args(self.kind) if get_origin(self.kind) is Literal else self.key.choices

    @property
    def wanted(self) -> str:
        if self.kind is self.table:
            return f"a [{self.name}] table"
        if self.table:
            return f"a list of tables, as [[{self.name}]] or [{{ … }}, {{ … }}]"
        if self.choices and get_origin(self.kind) is not tuple:
            return "one of " + ", ".join(map(show, self.choices))
        return _WANTED[self.kind]


@cache
def declared(table: type[Keys], only: tuple[str, ...] = ()) -> dict[str, Declared]:
    """By every spelling."""
    found: dict[str, Declared] = {}
    for field in msgspec.structs.fields(table)[len(Keys.__struct_fields__) :]:
        kind, key, first = field.type, Key(), field.encode_name
        while get_origin(kind) is Annotated or NoneType in get_args(kind):
            kind, *rest = (each for each in get_args(kind) if each is not NoneType)
            key = rest[0] if rest and isinstance(rest[0], Key) else key
            kind = int | float if rest == [float] else float | Pair if rest == [Pair] else kind
        item = (get_args(kind) or [kind])[0]
        inner = item if isinstance(item, type) and issubclass(item, Keys) else None
        others = (f"{first.removesuffix('_pu')}_{unit}".replace("x_mh", "l_mh") for unit in key.units.split())
        each = Declared(field.name, (first, *others), kind, key, field.default, inner)
        found |= dict.fromkeys(each.spellings if not only or first in only else (), each)
    return found


class Keys(msgspec.Struct, kw_only=True):
    """A table that was read. A value in another unit stands as it was given, until `convert`."""

    path: Path
    where: str
    """How messages call this table, such as `limits` or `inverter left`. Empty at the top."""
    given: Mapping[str, Any]
    scales: dict[str, float] = {}

    @classmethod
    def read(cls, path: Path, given: Mapping[str, Any], where: str = "", only: tuple[str, ...] = ()) -> Self:
        place, known, values = Keys(path=path, where=where, given=given), declared(cls, only), {}
        for key in given:
            if key not in known:
                raise place.error("", f"unknown key {show(key)}. {suggest_key(key, given[key], known)}")
        for key in given:
            each = known[key]
            if len(both := [other for other in each.spellings if other in given]) > 1:
                raise place.error("", f"both {both[0]} and {both[1]} are given. Keep one of them.")
            if each.key.needs and each.key.needs not in given:
                raise place.error(key, f"is given without {each.key.needs}. Add that, or leave {key} out.")
            values[each.name] = place._value(key, given[key], each)
        for key, each in known.items():
            if each.default is msgspec.NODEFAULT and each.name not in values:
                if each.required:
                    how = f"or {' or '.join(each.spellings[1:])}" if each.key.units else f"as {each.wanted}"
                    raise place.error(key, f"is missing. Add it, {how}.")
                values[each.name] = place._value(key, {}, each)
        return cls(path=path, where=where, given=given, **values)

    def __contains__(self, key: str) -> bool:
        return self.spelling(key) in self.given

    def spelling(self, key: str) -> str:
        """The one that the table uses."""
        each = declared(type(self)).get(key)
        return next((other for other in (each.spellings if each else ()) if other in self.given), key)

    def error(self, key: str, problem: str) -> InputError:
        """Reads "FILE: TABLE: KEY PROBLEM". With an empty key it is about the whole table."""
        place = f"{self.path}: {self.where}" if self.where else self.path
        return InputError(f"{place}: {self.spelling(key)} {problem}" if key else f"{place}: {problem}")

    def wrong(self, key: str, wanted: str, hint: str = "") -> InputError:
        found = show(self.given[self.spelling(key)])
        return self.error(key, f"is {found}, but must be {wanted}. {hint}".rstrip())

    def convert(self, scales: Scales, *keys: str) -> Self:
        """Turns `keys`, or else all, into per unit. `scales` has a key or its unit."""
        for key in map(self.spelling, keys) if keys else self.given:
            each = declared(type(self))[key]
            if key == each.spellings[0] or key in self.scales:
                continue
            if (scale := scales[key if key in scales else key.rpartition("_")[2]]) is None:
                raise self.error(
                    key,
                    f"is {show(self.given[key])}, but the inverters are rated for unlike values, and one "
                    f"share of its own rated value applies to each. Give {each.spellings[0]} instead.",
                )
            self.scales[key], value = scale, getattr(self, each.name)
            self._in_range(key, each)
            setattr(
                self, each.name, tuple(x / scale for x in value) if type(value) is tuple else value / scale
            )
        return self

    def within(
        self, key: str, least: float | None = None, most: float | None = None, above: float | None = None
    ) -> None:
        """Also for a range that depends on other keys. It is in per unit, so `convert` comes first."""
        key = self.spelling(key)
        value, scale = self.given.get(key, []), self.scales.get(key, 1)
        for number in value if isinstance(value, list) else [] if isinstance(value, str) else [value]:
            for bound, sign, words in ((above, 0, "above"), (least, -1, "at least"), (most, 1, "at most")):
                if bound is not None:
                    bound = bound if scale == 1 else float(f"{bound * scale:.12g}")
                    if sign * number > sign * bound if sign else number <= bound:
                        raise self.wrong(key, f"{words} {bound:.12g}")

    def _in_range(self, key: str, each: Declared) -> None:
        self.within(key, each.key.least, each.key.most, each.key.above)
        if each.name.endswith("_pu"):
            self.within(key, -MOST_PU, MOST_PU)

    def _value(self, key: str, value: Any, each: Declared) -> Any:
        if each.table and each.key.choices and not isinstance(value, dict):
            if value not in each.key.choices:
                raise self.wrong(key, f"{' or '.join(map(show, each.key.choices))}, or a table")
            value = {}
        if each.table:
            return self._tables(key, value, each, each.table)
        if isinstance(value, dict):  # TOML reads `a.b = 1` as a table within this one.
            value = {
                name: text
                for outer, x in value.items()
                for name, text in (
                    [(f"{outer}.{k}", v) for k, v in x.items()] if type(x) is dict else [(outer, x)]
                )
            }
        items = value if isinstance(value, list) else [value]
        numeric = "number" in each.wanted
        if numeric and any(isinstance(item, int | float) and not abs(item) <= 1e300 for item in items):
            raise self.wrong(key, "a finite number")
        if isinstance(value, float) and value.is_integer() and (each.kind is int or each.choices):
            value = int(value)
        strays = [item for item in items if isinstance(item, str) and item not in (each.choices or [item])]
        hint = suggest(strays[0], map(str, each.choices)) if strays else ""
        try:
            value = msgspec.convert(value, str if each.kind is Path else each.kind)
        except msgspec.ValidationError:
            quoted = (numeric or each.kind is bool) and any(isinstance(item, str) for item in items)
            hint = hint if hint.endswith("?") and isinstance(each.choices[0], str) else ""
            unquoted = ", without quotes" if quoted and '"' not in each.wanted else ""
            raise self.wrong(key, each.wanted + unquoted, hint) from None
        if strays and isinstance(value, tuple):
            raise self.error(key, f"has {show(strays[0])}, which is unknown. {hint}")
        if strays or value == "" or (each.kind is int and abs(value) > 2**64):
            raise self.wrong(key, each.wanted)
        if key == each.spellings[0]:
            self._in_range(key, each)
        if each.kind in (Pair, float | Pair) and isinstance(value, tuple) and value[0] > value[1]:
            raise self.error(key, f"is {show(items)}, which is reversed. Write {show(items[::-1])}.")
        if each.kind is Path:
            return self.locate(key)
        if items and isinstance(items[0], str):  # Accents are composed, so that equal names compare equal.
            texts = tuple(unicodedata.normalize("NFC", item) for item in items)
            value = texts if isinstance(value, tuple) else texts[0]
        if each.key.check and (problem := each.key.check(value)):
            raise self.error(key, problem)
        return value

    def _tables(self, key: str, value: Any, each: Declared, table: type[Keys]) -> Keys | tuple[Keys, ...]:
        where = f"{self.where}.{key}" if self.where else key
        if (one := get_origin(each.kind) is None) and isinstance(value, dict):
            return table.read(self.path, value, where, each.key.only)
        if one or not isinstance(value, list) or not all(isinstance(x, dict) for x in value):
            raise self.wrong(key, f"one table, as [{key}] or {{ … }}" if one else each.wanted)
        if each.key.most and len(value) > each.key.most:
            raise self.error(
                key, f"has {len(value):,} entries, and the limit is {each.key.most:,}. Use fewer."
            )
        only = each.key.only
        return tuple(
            table.read(self.path, x, f"{where} {_label(x, n)}", only) for n, x in enumerate(value, 1)
        )

    def locate(self, key: str) -> Path:
        """The absolute path of a file that exists. A relative one starts at this file's folder."""
        name, folder = self.given[key], self.path.parent
        for spelling in (name, name.replace("\\", "/")):
            with suppress(OSError, RuntimeError):
                if (found := folder / Path(spelling).expanduser()).is_file():
                    return found.resolve()
        raise self.error(
            key, f"is {show(name)}, but there is no such file. Paths start at {folder.resolve()}."
        )

    def known(self, key: str, name: str, names: Collection[str], what: str = "inverter") -> str:
        if name not in names:
            raise self.error(
                key, f"has {show(name)}, which is no {what} of the bench. {suggest(name, names)}"
            )
        return name


class File(Keys, kw_only=True):
    format: Annotated[int, Key("The version of this kind of file", least=1, most=FORMAT)] = FORMAT


def _label(table: Mapping[str, Any], number: int) -> str:
    if isinstance(name := table.get("name"), str) and name and not name_problem(name):
        return name
    ends = f" (bus {show(table['from'])} to {show(table['to'])})" if {"from", "to"} <= table.keys() else ""
    return f"#{number}{ends}"
