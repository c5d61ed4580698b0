"""Finds quantities in a sheet, by their own headings or by a mapping from the user, and reads them."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from hil.errors import InputError
from hil.files.sheet import REMARKS, Sheet, normalised
from hil.files.stated_unit import (
    StatedUnit,
    factor_in_heading,
    unit_called,
    unit_in_heading,
    unknown_in_heading,
)
from hil.files.table import show, suggest

_MOST_PIECES = 60
_ROWS_TO_FIND_NAMES = 1000
_PHASE_B = re.compile(r"[(\[]\s*B\s*[)\]]|^B$")
_WHOSE = re.compile(r"(?:inverter|device|asset|bus|node)(?:_id|_name|_no)?|(?:der|unit)_(?:id|name|no)")


@dataclass(frozen=True)
class Column:
    """One column of the file, or several that add up."""

    key: str
    """The quantity and its unit, such as `p_kw`."""
    positions: tuple[int, ...]
    signs: tuple[int, ...]
    unit: StatedUnit | None

    @property
    def position(self) -> int:
        return self.positions[0]

    def read(self, sheet: Sheet, row: list[str]) -> float | None:
        """In the key's unit. None if a part has no value."""
        assert self.unit is not None
        total: float | None = 0.0
        for position, sign in zip(self.positions, self.signs, strict=True):
            value = sheet.number(row, position, self.unit)
            total = None if value is None or total is None else total + sign * value
        return total


def power_keys(stem: str, power_va: float) -> dict[str, float]:
    """The keys of a power such as `p` or `q_requested`, and how many of each one's unit make 1 pu."""
    unit = "w" if stem.startswith("p") else "var"
    sizes = {"k": 1e3, "": 1.0, "m": 1e6}
    return {f"{stem}_pu": 1.0} | {f"{stem}_{k}{unit}": power_va / size for k, size in sizes.items()}


def headings_in(mapped: Iterable[str]) -> list[str]:
    """The headings that the user's words may name."""
    return [x for words in mapped for x in (words, *(part.strip("-() ") for part in words.split("+"))) if x]


def find_column(sheet: Sheet, keys: Collection[str], mapping: Mapping[str, str]) -> Column | None:
    """`keys` are the spellings of one quantity. `mapping` gives the file's headings for a key."""
    found = [_column(key, _terms(sheet, key, mapping[key])) for key in keys if key in mapping]
    if not found:
        found = [_column(key, [(at, 1)]) for key in keys if (at := sheet.find(key)) is not None]
        taken = {at for key in mapping for at, _ in _terms(sheet, key, mapping[key])} if found else set()
        found = [column for column in found if column.position not in taken]
    if len({column.positions for column in found}) > 1 or sum(key in mapping for key in keys) > 1:
        raise sheet.error(f"both {found[0].key} and {found[1].key} are given. Keep or name only one of them.")
    if found and found[0].unit:
        # The further parts of a time are its fractions, in units of their own.
        for position in found[0].positions[: 1 if found[0].unit.measure == "s" else None]:
            _check_unit(sheet, found[0], position, keys)
    return found[0] if found else None


def stated_units(sheet: Sheet, position: int, of_time: bool) -> list[StatedUnit]:
    """By the column's heading, and by the row of units."""
    units = (
        unit_in_heading(text, of_time) for text in (sheet.headings[position], f"({sheet.units[position]})")
    )
    # Beside a column with "(B)", an "(A)" is a phase and no ampere.
    return [
        unit
        for unit in units
        if unit and not (unit.symbol == "A" and any(map(_PHASE_B.search, (*sheet.headings, *sheet.units))))
    ]


def _column(key: str, terms: list[tuple[int, int]]) -> Column:
    positions, signs = zip(*terms, strict=True)
    return Column(key, positions, signs, _unit_of(key))


def _unit_of(key: str) -> StatedUnit | None:
    return unit_called(key.rpartition("_")[2])


def _check_unit(sheet: Sheet, column: Column, position: int, keys: Collection[str]) -> None:
    unit, heading = column.unit, sheet.headings[position]
    assert unit is not None
    of_time, texts = unit.measure == "s", f"{heading} ({sheet.units[position]})"
    if factor := factor_in_heading(texts, of_time):
        raise sheet.error(
            f"the file scales it by {factor}, but {column.key} is in plain {unit.symbol}. Convert the "
            "column, and correct its heading.",
            position,
        )
    for stated in stated_units(sheet, position, of_time):
        if not stated.agrees(unit):
            right = next((key for key in keys if (own := _unit_of(key)) and own.agrees(stated)), None)
            raise sheet.error(
                f"the file gives it in {stated.symbol}, but {column.key} is in {unit.symbol}. "
                + (f"{stated.symbol} is a unit of energy. " if stated.is_energy else "")
                + (
                    f"Name it with {sheet.options.column(right, heading)}."
                    if right
                    else "Name another column, or convert this one and correct its unit."
                ),
                position,
            )
    if unknown := unknown_in_heading(texts, unit):
        sheet.note(
            f"the column {show(heading)} is read in {unit.symbol}; {show(unknown)} is not understood, and is "
            "taken to be no unit or scale."
        )


def _terms(sheet: Sheet, key: str, words: str) -> list[tuple[int, int]]:
    """The positions and signs in "A", "-A", "A+B", "A-B" or "-(A+B)". A heading may hold signs itself."""
    words = unicodedata.normalize("NFC", words).strip()
    if words.startswith("-") and sheet.find(words) is not None and sheet.find(words[1:]) is None:
        raise sheet.error(
            f"{show(words)} is a heading, and also asks to turn a sign. Write "
            f"{sheet.options.column(key, '+' + words)} for the values as they stand, or "
            f"{show('-' + words)} to turn them."
        )
    if words in sheet.headings and not words.startswith("-") and (at := sheet.find(words)) is not None:
        return [(at, 1)]
    grouped = re.fullmatch(r"-\s*\((.*\+.*)\)", words)
    inner = grouped[1] if grouped else words
    terms = _sum(sheet, inner if inner.startswith(("+", "-")) else f"+{inner}")
    signs = [sign for _, sign in terms]
    if len({at for at, _ in terms}) < len(terms):
        raise sheet.error(f"{show(words)} names a column twice. Name each once.")
    if signs[0] < 0 < max(signs):
        raise sheet.error(
            f"in {show(words)} the minus may be for the first column or for all. Write -(A+B), or B-A."
        )
    if min(signs) < 0 and ((unit := _unit_of(key)) is None or unit.measure == "s"):
        raise sheet.error(f"{key} cannot take a minus, as in {show(words)}. Leave it out.")
    return [(at, -sign if grouped else sign) for at, sign in terms]


def _sum(sheet: Sheet, words: str) -> list[tuple[int, int]]:
    """`words` begins with a sign. The longest heading that fits is taken first."""
    terms = []
    while words:
        ends = [found.start() for found in re.finditer(r"[-+]|$", words) if found.start() > 1]
        for end in reversed(ends[:_MOST_PIECES]):
            name = words[1:end].strip()
            if (
                normalised(name)
                and (at := sheet.find(name)) is not None
                and (name.count("+") == sheet.headings[at].count("+"))
            ):
                terms.append((at, -1 if words[0] == "-" else 1))
                words = words[end:]
                break
        else:
            raise sheet.unknown(words[1:].partition("+")[0].strip())
    return terms


class RowOwners:
    """Reads whose each row is, from the column `key`, or else from one that holds such names."""

    def __init__(self, sheet: Sheet, key: str, known: Collection[str], mapping: Mapping[str, str]) -> None:
        self._sheet, self._key = sheet, key
        self._known = {name.casefold(): name for name in known}
        column = find_column(sheet, (key,), mapping)
        if column and len(column.positions) > 1:
            raise sheet.error(f"{key} is given {len(column.positions)} columns. Name one.")
        self.position = column.position if column else self._by_content()
        named = {normalised(heading) for heading in headings_in(mapping.values())}
        self._labels = [
            at
            for at, heading in enumerate(map(normalised, sheet.headings))
            if _WHOSE.fullmatch(heading)
            and heading not in named
            and not re.search(r"\d[.,]\d+$", sheet.first[at])
        ]

    def read(self, row: list[str]) -> str | None:
        """None if the file does not say."""
        if self.position is None:
            for at in self._labels:
                if row[at] != self._sheet.first[at]:
                    raise self._unclaimed(at)
            return None
        cell = unicodedata.normalize("NFC", self._sheet.cell(row, self.position))
        if (name := self._known.get(cell.casefold())) is None:
            problem = f"{show(cell)} is no {self._key} of the bench." if cell else f"it names no {self._key}."
            raise self._sheet.error(f"{problem} {suggest(cell, self._known.values())}", self.position)
        return name

    def _unclaimed(self, position: int) -> InputError:
        sheet = self._sheet
        return sheet.error(
            f"the column {show(sheet.headings[position])} tells rows apart, but names no {self._key} of the "
            f"bench. Keep the rows of one, or add a column {self._key} with the bench's names."
        )

    def _by_content(self) -> int | None:
        for row in itertools.islice(self._sheet.rows_ahead(), _ROWS_TO_FIND_NAMES):
            for position, (heading, cell) in enumerate(zip(self._sheet.headings, row, strict=False)):
                if (
                    cell.casefold() in self._known
                    and not cell.isdigit()
                    and normalised(heading) not in REMARKS
                ):
                    self._sheet.note(f"the column {show(heading)} is taken to name each row's {self._key}.")
                    return position
        return None
