"""What is kept of one inverter's run: its extremes, from the plant's true state or from samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from hil.agent.arming import FEEDING_CURRENT
from hil.agent.limits import (
    LoadingUp,
    has_limiter,
    has_unit_limits,
    judged_current,
)
from hil.bench.bench import Bench
from hil.devices.consistency import current_misfit
from hil.scenario.scenario import TimedLimit
from hil.telemetry.delivery import Delivery
from hil.telemetry.records import Sample
from hil.verdict.gaps import Gaps
from hil.verdict.stretches import Stretches
from hil.verdict.waveforms import SampledWaveforms
from plant.grid import Inverter

Source = Literal["simulated", "sampled"]


class Span:
    """The least and the greatest of a quantity."""

    __slots__ = ("high", "low")

    def __init__(self) -> None:
        self.low, self.high = math.inf, -math.inf

    def add(self, value: float) -> None:
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    def __bool__(self) -> bool:
        return self.low <= self.high


class Trace:
    """What is kept of one inverter's run. Its size does not grow with the run's length."""

    def __init__(
        self,
        unit: Inverter,
        source: Source,
        period_s: float,
        settled_from_s: float,
        timed: Sequence[TimedLimit],
    ) -> None:
        self.unit, self.source = unit, source
        self.voltage, self.frequency, self.current, self.angle = Span(), Span(), Span(), Span()
        self.settle_from(settled_from_s)
        self.final: tuple[float, float, float, float] | None = None
        """P, Q, voltage and frequency."""
        self.gaps, self.angle_gaps = Gaps(period_s), Gaps(period_s)
        self.stretches = Stretches(timed, period_s if source == "sampled" else None)
        self.misfits, self.misfit = 0, ""
        """Readings whose current does not fit their P, Q and voltage, and what the last of them shows."""
        self.delivery = Delivery((unit.p_set, unit.q_set))
        self.uncommanded_cycles, self.uncommanded_pu = 0, 0.0
        self.has_unit_limits = has_unit_limits(unit)
        self.keeps_powers = self.has_unit_limits or has_limiter(unit)
        self.loading_up = LoadingUp(unit)
        self.power, self.reactive_power, self.charge = Span(), Span(), Span()
        """P, Q and the state of charge in percent, kept only of a unit with limits on them."""
        self.off_grid = False
        """The emulated unit has left the grid since `final`."""
        self.final_charge: float | None = None
        self.charge_unread = 0
        """Full readings of a battery that lacked its state of charge."""

    def add_unit_values(self, p: float | None, soc_percent: float | None) -> None:
        if p is not None:
            self.power.add(p)
        if soc_percent is not None:
            self.charge.add(soc_percent)
            self.final_charge = soc_percent

    def add_powers(self, p: float, q: float) -> None:
        self.reactive_power.add(q)
        if not self.has_unit_limits:  # Such a unit's P comes through `add_unit_values`.
            self.power.add(p)

    def settle_from(self, time_s: float) -> None:
        self.settled_from_s, self.settled_readings = time_s, 0
        self.settled_voltage, self.settled_frequency = Span(), Span()

    def written(self, sample: Sample) -> None:
        self.delivery.sample(sample)
        if sample.command is not None:
            return
        p, q = sample.p_applied_pu, sample.q_applied_pu
        if p is not None and q is not None:
            moved = max(abs(p - sample.p_requested_pu), abs(q - sample.q_requested_pu))
            self.uncommanded_cycles += moved > 0
            self.uncommanded_pu = max(self.uncommanded_pu, moved)

    def read(self, bench: Bench, sample: Sample, waveforms: SampledWaveforms) -> None:
        time_s, _, _, v, hertz, current, p, q, angle = sample[:9]
        if v is None or hertz is None or current is None or p is None or q is None:
            self.gaps.failed()
            return
        changed = self.gaps.read(time_s, (v, hertz, p, q, angle))
        if angle is None:
            self.angle_gaps.failed()
        else:
            self.angle_gaps.read(time_s)
        power = math.hypot(p, q) / self.unit.rating
        if misfit := current_misfit(current, power, v, bench.base.phases):
            self.misfits, self.misfit = self.misfits + 1, misfit
        current = judged_current(bench, current, power, v)
        self.add(time_s, v, hertz, current, p, q, angle)
        if self.has_unit_limits:
            on_grid = self.unit.connected or current > FEEDING_CURRENT
            self.add_unit_values(self.loading_up.judged(time_s, p if on_grid else None), sample.soc_percent)
            self.charge_unread += sample.soc_percent is None
        waveforms.add(sample.inverter, time_s, hertz, v, current, p, q)
        if changed:
            self.stretches.keep()

    def add(
        self, time_s: float, v: float, hertz: float, current: float, p: float, q: float, angle: float | None
    ) -> None:
        self.widen(time_s, v, hertz, current, angle)
        if self.stretches.records:
            self.stretches.add(time_s, v, hertz, current)
        if self.keeps_powers:
            self.add_powers(p, q)
        self.final, self.off_grid = (p, q, v, hertz), False

    def widen(self, time_s: float, v: float, hertz: float, current: float, angle: float | None) -> None:
        self.voltage.add(v)
        self.frequency.add(hertz)
        self.current.add(current)
        if angle is not None:
            self.angle.add(abs(angle))
        if time_s >= self.settled_from_s:
            self.settled_readings += 1
            self.settled_voltage.add(v)
            self.settled_frequency.add(hertz)
