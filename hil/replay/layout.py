"""Which column of a log holds what, for one inverter, and in which unit."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hil.bench.bench import Bench
from hil.errors import InputError
from hil.files.columns import TIME_KEYS, find_column
from hil.files.per_unit import Base
from hil.files.sheet import Sheet
from hil.files.table import show, suggest
from hil.files.units import MOST_PU

_MEASURED = ("voltage", "frequency", "p", "q")


def _units(base: Base) -> dict[str, dict[str, float]]:
    """For each quantity, its keys, and how many of each key's unit make 1 pu (or 1 Hz, or 1 rad)."""
    volts, watts = base.voltage_v, base.power_va
    units = {
        "voltage": {"voltage_pu": 1.0, "voltage_v": volts, "voltage_kv": volts / 1e3},
        "frequency": {"frequency_hz": 1.0},
        "angle": {"angle_rad": 1.0, "angle_deg": math.degrees(1)},
    }
    units["voltage"]["phase_voltage_v"] = volts / math.sqrt(3)
    for role in ("", "_requested", "_applied"):
        for stem, unit in ((f"p{role}", "w"), (f"q{role}", "var")):
            units[stem] = {f"{stem}_pu": 1.0, f"{stem}_k{unit}": watts / 1e3, f"{stem}_{unit}": watts}
    return units


@dataclass(frozen=True)
class ColumnMap:
    """The user's own headings, by key. A key may begin with an inverter's name and a point."""

    headings: Mapping[str, str]
    negated: frozenset[str]

    @staticmethod
    def parse(words: Iterable[str], bench: Bench) -> ColumnMap:
        """Each word is KEY=HEADING, or KEY=-HEADING for a column of the opposite sign."""
        quantities = [key for keys in _units(bench.base).values() for key in keys]
        signed = {*quantities, *(f"{name}.{key}" for name in bench.devices for key in quantities)}
        headings, negated = {}, set()
        for word in words:
            key, _, heading = (part.strip() for part in unicodedata.normalize("NFC", word).partition("="))
            if not heading:
                raise InputError(f'--column {show(word)}: write KEY=HEADING, as in --column "p_kw=P total".')
            if key not in {*signed, *TIME_KEYS, "inverter"}:
                known = sorted(signed) if "." in key else [*TIME_KEYS, "inverter", *quantities]
                raise InputError(f"--column: {show(key)} is an unknown key. {suggest(key, known)}")
            if key in headings:
                raise InputError(f"--column: {key} is given twice. Keep one.")
            if key in signed and heading.startswith("-"):
                negated.add(key)
                heading = heading[1:]
            headings[key] = heading
        return ColumnMap(headings, frozenset(negated))


class Layout:
    """`prefix` is empty, or the inverter's name and a point where each has columns of its own."""

    def __init__(self, sheet: Sheet, columns: ColumnMap, base: Base, prefix: str = "") -> None:
        self._sheet, self._prefix, self._units = sheet, prefix, _units(base)
        self.found: dict[str, tuple[int, float]] = {}
        """By quantity: the column's position, and what its values are divided by."""
        for quantity, units in self._units.items():
            if column := find_column(sheet, tuple(prefix + key for key in units), columns.headings):
                sign = -1 if column.key in columns.negated else 1
                self.found[quantity] = column.position, sign * units[column.key.removeprefix(prefix)]

    def require_enough(self) -> None:
        needs = [(quantity,) for quantity in _MEASURED] + [("p_requested", "q_requested")]
        for either in needs:
            if not self.found.keys() & set(either):
                keys = [self._prefix + key for quantity in either for key in self._units[quantity]]
                headings = ", ".join(map(show, self._sheet.headings[:40]))
                raise self._sheet.error(
                    f"no column gives {' or '.join(either)}. Name it with --column KEY=HEADING, where KEY is "
                    f"one of {', '.join(keys)}. The headings are {headings}."
                )

    def read(self, row: list[str], quantity: str) -> float | None:
        if quantity not in self.found:
            return None
        position, scale = self.found[quantity]
        if (value := self._sheet.number(row, position)) is None:
            return None
        if abs(value / scale) > MOST_PU:
            raise self._sheet.error(
                f"{show(row[position])} is far too large. Check the unit; leave the cell empty for no value.",
                position,
            )
        return value / scale
