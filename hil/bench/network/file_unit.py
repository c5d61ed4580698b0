"""A network file's generators and storage, as the units of a bench that can replace them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

Kind = Literal["following", "genset", "battery"]

# The two-letter words are the prime movers of MATPOWER's `gentype`, but for pandapower's WP, wind power.
_TYPES: tuple[tuple[Kind | None, str], ...] = (
    (None, r"sc|sv|syncgen|.*condens.*|dl|dc|mp|motor|async.*|induction"),
    ("battery", r"ba|es|fw|ess|batter.*|storage"),
    ("following", r"pv|wp|wt|ws|w|fc|solar.*|photovolt.*|wind.*|cell|inverter"),
    ("genset", r"st|gt|ic|ca|ct|cs|cc|hy|ps|bt|je|it|n[bghp]|sync.*|genset|chp|diesel|engine|steam|hydro.*"),
    ("genset", r"(?:bio)?gas|lng|biomass|coal|oil|[dr]fo|jetfuel|nuclear|geothermal|refuse|wasteheat|wood"),
)


@dataclass(frozen=True)
class FileUnit:
    """Powers are in per unit, and positive where it generates. None is a value that the file lacks."""

    element: str
    """How `network.replaced` names it, such as "sgen 3"."""
    name: str
    """The file's own name for it, which may be empty."""
    bus: int
    kind: Kind
    power: complex
    holds_voltage: bool = False
    slack: bool = False
    rating: float | None = None
    p_lowest: float | None = None
    p_highest: float | None = None
    energy_kwh: float | None = None
    soc_percent: float | None = None
    least_energy_kwh: float | None = None

    def __str__(self) -> str:
        return self.element + (f" ({self.name!r})" if self.name else "")


def kind_of(stated: str, default: Kind) -> Kind | None:
    """From the words of a generator's type or fuel. None for a machine that no unit of a bench models."""
    words = re.findall("[a-z]+", stated[:200].lower())
    return next((kind for kind, known in _TYPES if any(re.fullmatch(known, x) for x in words)), default)


def optional(value: object, scale: float = 1.0) -> float | None:
    """For a value that the power flow does not need. What is no finite number counts as absent."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e100:
        return None
    return value * scale
