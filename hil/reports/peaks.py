"""Which inverter came nearest to which limit, and under what command."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hil.reports.genset_load import GensetLoad
from hil.telemetry.manifest import Manifest, limits_of
from hil.telemetry.margins import QUANTITIES, band_used, was_changed
from hil.telemetry.records import Sample
from hil.telemetry.summary import Extremes, Quantity

Limited = Literal[Quantity, "p_pu", "soc_percent"]
LIMITS: dict[Limited, tuple[str, str]] = {
    **{quantity: QUANTITIES[quantity] for quantity in QUANTITIES},
    "p_pu": ("minimum load", "pu"),
    "soc_percent": ("state of charge", "%"),
}
"""The name and the unit of the limit on each quantity."""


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

    genset: GensetLoad | None = None
    lowest: dict[Limited, ExtremeReading] = field(default_factory=dict)
    highest: dict[Limited, ExtremeReading] = field(default_factory=dict)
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
        load = self.genset.judged(sample) if self.genset else None
        values = sample.voltage_pu, sample.frequency_hz, sample.current_pu, load, sample.soc_percent
        for quantity, value in zip(LIMITS, values, strict=True):
            if value is None:
                continue
            if quantity not in self.lowest or value < self.lowest[quantity].value:
                self.lowest[quantity] = ExtremeReading(value, sample, self._asked_since_s, latest_command)
            if quantity not in self.highest or value > self.highest[quantity].value:
                self.highest[quantity] = ExtremeReading(value, sample, self._asked_since_s, latest_command)
        return latest_command

    def extremes(self) -> Extremes:
        def band(quantity: Limited) -> list[float] | None:
            if quantity not in self.lowest:
                return None
            return [self.lowest[quantity].value, self.highest[quantity].value]

        current = band("current_pu")
        return {
            "voltage_pu": band("voltage_pu"),
            "frequency_hz": band("frequency_hz"),
            "current_pu": current[1] if current else None,
            "p_pu": band("p_pu"),
            "soc_percent": band("soc_percent"),
        }


@dataclass(frozen=True)
class ClosestApproach:
    """One inverter at its nearest to one limit."""

    inverter: str
    quantity: Limited
    value: float
    limit: float
    used: float
    """0 at the middle of the band, at no current, or at a genset's rated power; 1 at the limit."""
    moment: ExtremeReading | None
    """The agent's own most extreme reading on that side."""
    misread: bool
    """That reading is far from `value`, so it may not be the same moment."""


def bands_of(manifest: Manifest, name: str, genset: GensetLoad | None) -> dict[Limited, list[float]]:
    """The ends of each quantity that the unit has a limit on. A genset's P ends at its rating."""
    limits, unit = limits_of(manifest, name), manifest.get("units", {}).get(name)
    bands: dict[Limited, list[float]] = {
        "voltage_pu": limits["voltage_pu"],
        "frequency_hz": limits["frequency_hz"],
        "current_pu": [-limits["current_pu"], limits["current_pu"]],
    }
    if genset and genset.minimum < genset.rating:
        bands["p_pu"] = [genset.minimum, genset.rating]
    if unit and unit["soc_range_percent"]:
        bands["soc_percent"] = unit["soc_range_percent"]
    return bands


def approaches(
    name: str, extremes: Extremes, own: Readings, bands: Mapping[Limited, list[float]]
) -> dict[Limited, ClosestApproach]:
    """`extremes` are those of the verdict, which may know more than the agent read."""
    found = {}
    for quantity, band in bands.items():
        if (seen := extremes.get(quantity)) is None:
            continue
        if not isinstance(seen, list):
            value = seen
        elif quantity == "p_pu":  # Only the lower end is a limit.
            value = seen[0]
        else:
            value = max(seen, key=lambda value: band_used(value, band))
        upper = quantity != "p_pu" and 2 * value >= sum(band)
        moment = (own.highest if upper else own.lowest).get(quantity)
        misread = moment is not None and abs(moment.value - value) > 0.025 * (band[1] - band[0])
        used = (
            max(band[1] - value, 0.0) / (band[1] - band[0]) if quantity == "p_pu" else band_used(value, band)
        )
        found[quantity] = ClosestApproach(name, quantity, value, band[upper], used, moment, misread)
    return found


def nearest(by_inverter: Iterable[dict[Limited, ClosestApproach]]) -> list[ClosestApproach]:
    """For each limit the inverter that came nearest, the nearest of all first."""
    first: dict[Limited, ClosestApproach] = {}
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
