"""Which inverter came nearest to which limit, and under what command."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hil.telemetry.manifest import LimitValues
from hil.telemetry.margins import QUANTITIES, band_used, was_changed
from hil.telemetry.records import Sample
from hil.telemetry.summary import Extremes, Quantity


class ExtremeReading(NamedTuple):
    value: float
    sample: Sample
    asked_since_s: float
    """When this inverter's requested set-points last changed."""
    latest_command: Sample | None
    """The first sample, of any inverter, under the latest command that changed anything."""


@dataclass
class Readings:
    """One inverter's extremes, as its agent read them."""

    lowest: dict[Quantity, ExtremeReading] = field(default_factory=dict)
    highest: dict[Quantity, ExtremeReading] = field(default_factory=dict)
    cycles: int = 0
    changed_cycles: int = 0
    """The cycles in which the filter changed a command."""
    _asked: tuple[float, float] | None = None
    _asked_since_s: float = 0.0

    def add(self, sample: Sample, latest_command: Sample | None) -> Sample | None:
        """Returns the first sample under the bench's latest command: this one, if it shows a new command."""
        self.cycles += 1
        self.changed_cycles += sample.mode in ("active", "shadow") and was_changed(sample)
        if (asked := (sample.p_requested_pu, sample.q_requested_pu)) != self._asked:
            self._asked, self._asked_since_s = asked, sample.time_s
            latest_command = latest_command if sample.command is None else sample
        values = sample.voltage_pu, sample.frequency_hz, sample.current_pu
        for quantity, value in zip(QUANTITIES, values, strict=True):
            if value is None:
                continue
            if quantity not in self.lowest or value < self.lowest[quantity].value:
                self.lowest[quantity] = ExtremeReading(value, sample, self._asked_since_s, latest_command)
            if quantity not in self.highest or value > self.highest[quantity].value:
                self.highest[quantity] = ExtremeReading(value, sample, self._asked_since_s, latest_command)
        return latest_command

    def extremes(self) -> Extremes:
        def band(quantity: Quantity) -> list[float] | None:
            if quantity not in self.lowest:
                return None
            return [self.lowest[quantity].value, self.highest[quantity].value]

        current = band("current_pu")
        return {
            "voltage_pu": band("voltage_pu"),
            "frequency_hz": band("frequency_hz"),
            "current_pu": current[1] if current else None,
        }


@dataclass(frozen=True)
class ClosestApproach:
    """One inverter at its nearest to one limit."""

    inverter: str
    quantity: Quantity
    value: float
    limit: float
    used: float
    """0 at the middle of the band, or at no current; 1 at the limit."""
    moment: ExtremeReading | None
    """The agent's own most extreme reading on that side."""
    misread: bool
    """That reading is far from `value`, so it may not be the same moment."""


def approaches(
    name: str, extremes: Extremes, own: Readings, limits: LimitValues
) -> dict[Quantity, ClosestApproach]:
    """`extremes` are those of the verdict, which may know more than the agent read."""
    found = {}
    for quantity in QUANTITIES:
        seen, limit = extremes[quantity], limits[quantity]
        if seen is None:
            continue
        band = limit if isinstance(limit, list) else [-limit, limit]
        value = max(seen, key=lambda value: band_used(value, band)) if isinstance(seen, list) else seen
        upper = 2 * value >= sum(band)
        moment = (own.highest if upper else own.lowest).get(quantity)
        misread = moment is not None and abs(moment.value - value) > 0.025 * (band[1] - band[0])
        found[quantity] = ClosestApproach(
            name, quantity, value, band[upper], band_used(value, band), moment, misread
        )
    return found


def nearest(by_inverter: Iterable[dict[Quantity, ClosestApproach]]) -> list[ClosestApproach]:
    """For each limit the inverter that came nearest, the nearest of all first."""
    first: dict[Quantity, ClosestApproach] = {}
    every = (approach for found in by_inverter for approach in found.values())
    for approach in sorted(every, key=lambda approach: -approach.used):
        first.setdefault(approach.quantity, approach)
    return list(first.values())


def format_near_limit(value: float, limit: float | list[float]) -> str:
    """With three decimals, or as many as it takes not to look equal to a limit."""
    limits = limit if isinstance(limit, list) else [limit]
    digits = 3
    while digits < 9 and value not in limits and round(value, digits) in limits:
        digits += 1
    return f"{value:.{digits}f}"
