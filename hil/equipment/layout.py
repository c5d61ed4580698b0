"""Where a load bank, breaker or grid simulator keeps what a scenario changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from hil.devices.layout import Quirks
from hil.devices.registers import Register
from hil.equipment.steps import LoadBankSteps

COILS: Final = 1
DISCRETE_INPUTS: Final = 2
CLOSED: Final = "closed"
UNITS: Final = {"p": "W", "q": "var", "voltage": "V", "frequency": "Hz"}

Setting = Mapping[str, float]
"""Values by the keys of `UNITS`, and `CLOSED` as 1 or 0."""


@dataclass(frozen=True)
class Value:
    register: Register
    range: tuple[float, float]


@dataclass(frozen=True)
class Switch:
    register: Register
    """Its `function` may also be that of a bit."""
    closed: float = 1
    open: float = 0


@dataclass(frozen=True)
class EquipmentLayout:
    quirks: Quirks
    """`prepare` is written before the first change and put back last; `after_write` follows each change."""
    values: Mapping[str, Value | LoadBankSteps] = field(default_factory=dict)
    switch: Switch | None = None
    position: Switch | None = None
    """The contact that shows where the switch really stands."""
    sync_check: bool = False
    """It closes only when its two sides are in phase."""

    def sets(self, key: str) -> bool:
        return self.switch is not None if key == CLOSED else key in self.values

    def misfit(self, key: str, value: float) -> str | None:
        """Why it cannot be given that value."""
        if not self.sets(key):
            return f"its map has no {key} under [control]"
        if key != CLOSED:
            if isinstance(entry := self.values[key], LoadBankSteps):
                return entry.misfit(value, UNITS[key])
            if not entry.range[0] - 1e-6 <= value <= entry.range[1] + 1e-6:
                return f"its map's range is {entry.range[0]:g} to {entry.range[1]:g} {UNITS[key]}"
            if entry.register.count(value) is None:
                return f"that does not fit its {entry.register.type} register"
        return None


def words(setting: Setting) -> str:
    """Such as "p = 12000 W, q = 0 var", or "open"."""
    return ", ".join(
        {1.0: "closed", 0.0: "open"}.get(value, "neither closed nor open")
        if key == CLOSED
        else f"{key} = {value:.6g} {UNITS[key]}"
        for key, value in setting.items()
    )
