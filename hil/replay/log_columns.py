"""Which column of a log holds what, for one inverter, and in which unit."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping

from hil.bench.bench import Bench
from hil.errors import InputError
from hil.files.columns import Column, find_column, power_keys
from hil.files.per_unit import Base
from hil.files.sheet import Sheet
from hil.files.table import show, suggest
from hil.files.times import TIME_KEYS
from hil.files.units import MOST_PU

_MEASURED = ("voltage", "frequency", "p", "q")


def _units(base: Base) -> dict[str, dict[str, float]]:
    """For each quantity, its keys, and how many of each key's unit make 1 pu (or 1 Hz, 1 rad or 1%)."""
    volts = base.voltage_v
    units = {
        "voltage": {"voltage_pu": 1.0, "voltage_v": volts, "voltage_kv": volts / 1e3},
        "frequency": {"frequency_hz": 1.0},
        "angle": {"angle_rad": 1.0, "angle_deg": math.degrees(1)},
        "soc": {"soc_percent": 1.0},
    }
    units["voltage"]["phase_voltage_v"] = volts / math.sqrt(base.phases)
    stems = (channel + role for role in ("", "_requested", "_applied") for channel in "pq")
    return units | {stem: power_keys(stem, base.power_va) for stem in stems}


def quantity_keys(base: Base) -> list[str]:
    return [key for keys in _units(base).values() for key in keys]


def parse_columns(words: Iterable[str], bench: Bench) -> dict[str, str]:
    """The user's own headings, by key, from KEY=HEADING. A key may begin with an inverter's name."""
    common = [*TIME_KEYS, "inverter", *quantity_keys(bench.base)]
    own = [f"{name}.{key}" for name in bench.devices for key in quantity_keys(bench.base)]
    headings = {}
    for word in words:
        key, _, heading = (part.strip() for part in unicodedata.normalize("NFC", word).partition("="))
        if not heading:
            raise InputError(f'--column {show(word)}: write KEY=HEADING, as in --column "p_kw=P total".')
        if key not in (known := own if "." in key else common):
            raise InputError(f"--column: {show(key)} is an unknown key. {suggest(key, known)}")
        if key in headings:
            raise InputError(f"--column: {key} is given twice. Keep one.")
        headings[key] = heading
    return headings


class LogLayout:
    """`prefix` is empty, or the inverter's name and a point where each has columns of its own."""

    def __init__(
        self, sheet: Sheet, columns: Mapping[str, str], bench: Bench, name: str, prefix: str = ""
    ) -> None:
        base, grid = bench.devices[name].base, bench.problem.grid
        self._sheet, self._columns, self._base, self._prefix = sheet, columns, base, prefix
        self._units = _units(base)
        if grid.inverters[grid.index(name)].battery is None:
            del self._units["soc"]
        self.found: dict[str, tuple[Column, float]] = {}
        """By quantity: its column, and what the values are divided by."""
        for quantity in self._units:
            self._find(quantity, prefix)

    def add_common(self) -> None:
        """Takes a column with no inverter's name for each quantity that this inverter has none of."""
        for quantity in self._units:
            if quantity not in self.found and (column := self._find(quantity, "")):
                heading = show(self._sheet.headings[column.position])
                self._sheet.note(
                    f"{heading} names no inverter, so it serves all that lack their own {quantity}."
                )

    def _find(self, quantity: str, prefix: str) -> Column | None:
        units = self._units[quantity]
        if column := find_column(self._sheet, [prefix + key for key in units], self._columns):
            scale = units[column.key.removeprefix(prefix)]
            self.found[quantity] = column, scale * self._averaged(quantity, column, self._base)
        return column

    def _averaged(self, quantity: str, column: Column, base: Base) -> int:
        """Powers of phases add up, and so do the two legs of a split phase. Other voltages do not."""
        count = len(column.positions)
        if count == 1 or quantity[0] in "pq" or (quantity, base.phases, count) == ("voltage", 1, 2):
            return 1
        if quantity == "angle" or len(set(column.signs)) > 1:
            raise self._sheet.error(f"{column.key} cannot be made of these {count} columns. Name one.")
        self._sheet.note(f"{column.key} is the mean of its {count} columns, which hides any unbalance.")
        return count

    def require_enough(self) -> None:
        for quantity in _MEASURED:
            if quantity not in self.found:
                keys = [self._prefix + key for key in self._units[quantity]]
                headings = ", ".join(map(show, self._sheet.headings[:40]))
                raise self._sheet.error(
                    f"no column gives {quantity}. Name it with --column KEY=HEADING, where KEY is one of "
                    f"{', '.join(keys)}. The headings are {headings}.{self._sheet.garbled()}"
                )

    def measures(self, row: list[str]) -> bool:
        return any(row[self.found[quantity][0].position] for quantity in _MEASURED)

    def read(self, row: list[str], quantity: str) -> float | None:
        if quantity not in self.found:
            return None
        column, scale = self.found[quantity]
        if (value := column.read(self._sheet, row)) is None:
            return None
        if abs(value / scale) > MOST_PU:
            raise self._sheet.error(
                f"{show(row[column.position])} is far too large. Check the unit; leave the cell empty for no "
                "value.",
                column.position,
            )
        return value / scale
