"""A bench, as read from its file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from hil.devices.spec import DeviceSpec
from hil.equipment.spec import Equipment, MeterSpec, SynchronismWindow
from hil.files.per_unit import Base
from plant.grid import Inverter
from plant.units.genset import Genset
from synthesis.problem import Problem


@dataclass(frozen=True)
class Safety:
    """When an agent calls something a fault."""

    command_ttl_s: float = 2.0
    """A command is expired when the status that it answers is older than this."""
    coordinator_timeout_s: float = 5.0
    device_timeout_s: float = 0.5
    """For one Modbus request."""
    frozen_s: float = 2.0
    """How long measurements may stay identical when they should have moved."""
    recover_s: float = 0.5
    """How long a device must be healthy before control resumes."""
    status_period_s: float = 0.1
    """The longest time between two status messages, if the link's period is not longer."""
    longest_gap_s: float = 1.0
    """A longer gap in the readings of hardware leaves a run without a verdict."""


@dataclass(frozen=True)
class Bench:
    path: Path
    base: Base
    problem: Problem
    devices: Mapping[str, DeviceSpec]
    """By inverter name, in the order of `problem.grid.inverters`."""
    safety: Safety = field(default_factory=Safety)
    includes: tuple[Path, ...] = ()
    """Other files that the bench names: a network, register maps."""
    notes: tuple[str, ...] = ()
    """What the user should be told about how the file was read."""
    equipment: tuple[Equipment, ...] = ()
    """The loads, lines and sources that are real."""
    bus_voltage_v: Mapping[int, float] = field(default_factory=dict)
    """Where an imported network gives one."""
    meters: tuple[MeterSpec, ...] = ()
    line_names: Mapping[str, int] = field(default_factory=dict)
    """The position in the grid's lines of each that has a name."""
    synchronism: SynchronismWindow = field(default_factory=SynchronismWindow)

    @property
    def name(self) -> str:
        return self.problem.name

    @property
    def hardware(self) -> tuple[str, ...]:
        """Names of the inverters that are not emulated."""
        return tuple(name for name, spec in self.devices.items() if spec.url is not None)

    @property
    def switch_names(self) -> tuple[str, ...]:
        """Of the switches that a controller may operate: the sources', and the named lines'."""
        return *(source.name for source in self.problem.grid.sources), *self.line_names

    @property
    def longest_gap_s(self) -> float:
        return self.safety.longest_gap_s

    def hertz(self, omega: float) -> float:
        return self.base.frequency_hz + omega / math.tau

    def base_at(self, bus: int) -> Base:
        return replace(self.base, voltage_v=self.bus_voltage_v.get(bus, self.base.voltage_v))

    def droop_percent(self, unit: Inverter) -> tuple[float, float]:
        """How far its rated P moves its frequency, and its rated Q its voltage, as a data sheet has it."""
        scales = droop_scales(unit.rating, self.base.frequency_hz)
        return unit.droop_p * scales["droop_p_percent"], unit.droop_q * scales["droop_q_percent"]

    def describe_droops(self) -> str:
        """One sentence, in which inverters of equal droop stand together."""
        groups: dict[str, list[str]] = {}
        for unit in self.problem.grid.inverters:
            words = "{:.3g}% of frequency and {:.3g}% of voltage".format(*self.droop_percent(unit))
            if not unit.forms_grid:
                words = "none, as it follows the grid,"
            elif isinstance(unit, Genset) and unit.isochronous:
                words = f"none of frequency and {self.droop_percent(unit)[1]:.3g}% of voltage"
            groups.setdefault(words, []).append(unit.name)
        parts = (
            f"{words} for {', '.join(names[:4])}" + (f" and {len(names) - 4} more" if len(names) > 4 else "")
            for words, names in groups.items()
        )
        return f"Droop at rated power: {'; '.join(parts)}."


def droop_scales(rating: float, nominal_hz: float) -> dict[str, float]:
    """The percent that a gain of 1 makes."""
    return {"droop_p_percent": 100 * rating / (math.tau * nominal_hz), "droop_q_percent": 100 * rating}
