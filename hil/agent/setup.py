"""An agent's orders: which inverter it guards, with what, and whether it may write."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from filter import Law, Measurement
from filter.fixed import FixedBounds
from hil.bench.bench import Bench
from hil.devices.device import Reading, SetPoint
from hil.files.per_unit import Base
from hil.files.shell import command_line
from hil.messaging.address import BrokerAddress
from plant.grid import Inverter
from synthesis.check.proof import StateRange
from synthesis.find import Certified
from synthesis.kinds import make_law

Seen = tuple[Measurement, float]
"""One reading: the measurement, and the current as a share of rated."""


def longest_delay_s(bench: Bench, certified: Certified | None) -> float | None:
    """The delay that the filter counts on: the bench's, or more if the proof covers more. None for any."""
    if certified is None or certified.proof.longest_cycle is None:
        return None
    link = bench.problem.link
    return max(link.delay, certified.proof.longest_cycle - link.period)


@dataclass(frozen=True)
class AgentSetup:
    bench: Bench
    name: str
    certified: Certified | None
    """None with the filter off."""
    armed: bool
    device_delay_s: float = 0.0
    """The part of the link's delay that is known to pass inside the device."""
    phase_s: float = 0.0
    """How long after each multiple of the period its cycle is due."""
    apart: bool = False
    """The other inverters' agents run in other processes, and may have been running for long."""
    covered: bool = True
    """False while the bench stands in a topology that has no certificate."""
    broker: BrokerAddress | None = None
    """The one that the user named, for the commands in the agent's messages."""

    @cached_property
    def inverter(self) -> Inverter:
        grid = self.bench.problem.grid
        return grid.inverters[grid.index(self.name)]

    @cached_property
    def release_command(self) -> str:
        where = ("--broker", self.broker) if self.broker else ()
        return command_line("stop", self.bench.path, *where, "--clear")

    @cached_property
    def base(self) -> Base:
        return self.bench.devices[self.name].base

    @cached_property
    def is_shared(self) -> bool:
        """Whether another controller could reach the inverter, which is so unless this run emulates it."""
        return self.apart or self.name in self.bench.hardware

    @cached_property
    def filter(self) -> str:
        return self.certified.certificate.filter if self.certified else "off"

    @cached_property
    def feedback(self) -> bool:
        """Whether its bounds depend on what it measures."""
        return self.certified is not None and self.certified.kind.feedback

    @cached_property
    def needs_angle(self) -> bool:
        return self.certified is not None and self.certified.kind.needs_angle

    @cached_property
    def longest_delay_s(self) -> float | None:
        return longest_delay_s(self.bench, self.certified)

    @cached_property
    def proven(self) -> StateRange | None:
        """With an allocator it holds until the first grant, which an agent apart may have missed."""
        if self.certified is None or not self.covered or (self.apart and self.certified.kind.grant_judge):
            return None
        return self.certified.proof.ranges.get(self.name)

    def law(self) -> Law:
        unit = self.inverter
        if self.certified is None:
            return FixedBounds(unit.p_range, unit.q_range)
        if not (unit.connected and self.covered):
            return FixedBounds((unit.p_set, unit.p_set), (unit.q_set, unit.q_set), "uncertified")
        return make_law(self.certified.certificate, self.name)

    def set_point(self, p: float, q: float) -> SetPoint:
        return SetPoint(p * self.base.power_va, q * self.base.power_va)

    def per_unit(self, reading: Reading) -> Seen | None:
        """None if the filter lacks a value."""
        p_w, q_var, voltage_v, frequency_hz, current_a, angle = reading[:6]
        if p_w is None or q_var is None or voltage_v is None or frequency_hz is None:
            return None
        if angle is None and self.needs_angle:
            return None
        if not math.isfinite(p_w + q_var + voltage_v + frequency_hz + (current_a or 0.0) + (angle or 0.0)):
            return None
        base = self.base
        v, p, q = voltage_v / base.voltage_v, p_w / base.power_va, q_var / base.power_va
        current = math.hypot(p, q) / max(v, 1e-3) if current_a is None else abs(current_a) / base.current_a
        omega = math.tau * (frequency_hz - base.frequency_hz)
        return Measurement(v, omega, p, q, angle), current / self.inverter.rating
