"""Keys that have two spellings, such as `p_pu` and `p_kw`. Both are read into per unit."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TypeVar

from hil.files.per_unit import Base
from hil.files.table import Table, show

_Default = TypeVar("_Default")
_REQUIRED: Any = object()
MOST_PU = 1e6
"""No real value is this large."""


def spellings(**units: str) -> list[str]:
    """`spellings(p="kw")` is `["p_pu", "p_kw"]`."""
    return [f"{stem}_{suffix}" for stem, unit in units.items() for suffix in ("pu", unit)]


@dataclass(frozen=True)
class Unit:
    suffix: str
    per_pu: float | None
    """How many of the unit make 1 pu. None where that differs between the inverters it applies to."""

    def key(self, table: Table, stem: str) -> str:
        """The spelling that the table uses; the per-unit one if it has neither."""
        per_unit, si = f"{stem}_pu", f"{stem}_{self.suffix}"
        if per_unit in table and si in table:
            raise table.error("", f"both {per_unit} and {si} are given. Keep one of them.")
        return si if si in table else per_unit

    def number(
        self,
        table: Table,
        stem: str,
        default: _Default = _REQUIRED,
        *,
        least: float = -MOST_PU,
        most: float = MOST_PU,
    ) -> float | _Default:
        """`least` and `most` are in per unit."""
        key, scale = self._spelling(table, stem, default)
        if key not in table:
            return default
        return table.number(key, least=least * scale, most=most * scale) / scale

    def pair(
        self,
        table: Table,
        stem: str,
        default: _Default = _REQUIRED,
        *,
        least: float = -MOST_PU,
        most: float = MOST_PU,
    ) -> tuple[float, float] | _Default:
        key, scale = self._spelling(table, stem, default)
        if key not in table:
            return default
        low, high = table.pair(key, least=least * scale, most=most * scale)
        return low / scale, high / scale

    def _spelling(self, table: Table, stem: str, default: object) -> tuple[str, float]:
        key = self.key(table, stem)
        if key not in table and default is _REQUIRED:
            raise table.error(key, f"is missing. Add it, or {stem}_{self.suffix}.")
        if key.endswith("_pu"):
            return key, 1.0
        if self.per_pu is None:
            raise table.error(
                key,
                f"is {show(table.values[key])}, but the inverters are rated for unlike values, and one share "
                f"of its own rated value applies to each. Give {stem}_pu instead.",
            )
        return key, self.per_pu


class Units:
    """The SI units at one voltage level."""

    def __init__(self, base: Base) -> None:
        self.kw, self.kvar, self.kva = (Unit(name, base.power_va / 1e3) for name in ("kw", "kvar", "kva"))
        self.ohm = Unit("ohm", base.voltage_v**2 / base.power_va)
        self.v = Unit("v", base.voltage_v)


def shared_unit(suffix: str, rated: Collection[float]) -> Unit:
    """The unit of a value that applies to several inverters, as a share of what each is rated for."""
    return Unit(suffix, max(rated) if math.isclose(min(rated), max(rated), rel_tol=1e-6) else None)
