"""One emulated inverter behind its registers: its sensors, and the delay of its set-points."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, Protocol

from hil.bench.bench import Bench
from hil.devices.droop_line import Droop, DroopLine, lines
from hil.emulator.faults import Faults
from hil.emulator.microgrid import Microgrid
from hil.files.per_unit import Base
from plant.grid import Inverter
from synthesis.problem import Tolerance

HEADROOM = 3.0
"""Where the emulator chooses a scale factor, power and current reach at least this multiple of the rating."""


class TerminalValues(NamedTuple):
    """In SI, with the device's own sign of var."""

    p: float
    q: float
    voltage: float
    """Line to line; with one phase, between its two conductors."""
    frequency: float
    current: float
    """In each phase."""
    angle: float
    running: bool
    heartbeat: int
    soc: float | None = None
    """In percent."""
    available: float | None = None


class Scheduler(Protocol):
    def schedule(self, at_s: float, action: Callable[[], None]) -> None: ...


class Backend(Protocol):
    """The source of the values in SunSpec registers: an `EmulatedInverter`, or in the gateway an agent."""

    name: str
    unit: Inverter
    base: Base
    rating_va: float
    tolerance: Tolerance
    faults: Faults
    resolution: tuple[float, float, float, float]

    def sample(self, now: float) -> TerminalValues: ...


class EmulatedInverter:
    def __init__(self, bench: Bench, name: str, microgrid: Microgrid, delay_s: float, seed: int) -> None:
        spec, grid = bench.devices[name], bench.problem.grid
        self.name, self.base, self.microgrid = name, spec.base, microgrid
        self.scheduler: Scheduler = microgrid
        self.index = grid.index(name)
        unit, tolerance = grid.inverters[self.index], bench.problem.tolerance
        self.unit, self._has_source = unit, unit.battery is not None or not unit.forms_grid
        self.rating_va = unit.rating * spec.base.power_va
        self.tolerance = tolerance
        self.faults = Faults()
        self.random = random.Random(f"{seed}/{name}")
        self.booted_at = 0.0
        self.resolution = (0.0, 0.0, 0.0, 0.0)
        """The registers' resolution of P, Q, voltage and frequency, which is part of the tolerance."""
        self._delay_s = delay_s if spec.emulation.delay_s is None else spec.emulation.delay_s
        self._units = (spec.base.power_va, spec.base.power_va * (spec.emulation.var_sign or spec.var_sign))
        self._base_a = spec.base.current_a
        self._nominal = (unit.p_set, unit.q_set)
        self._commanded = list(self._nominal)
        self._last_effect_s = 0.0
        self._held: TerminalValues | None = None
        self.on_retune: Callable[[float], None] | None = None
        """Called with the time once a fault has changed the gains."""

    def true_lines(self, from_nominal: bool) -> tuple[DroopLine, DroopLine]:
        """What a written frequency and voltage mean to this inverter, with the gains that it has now."""
        plant = self.microgrid.simulator
        droop = Droop(*(float(each[self.index]) for each in (plant.droop_p, plant.droop_q, plant.v0)))
        frequency, voltage = lines(self.base, droop, from_nominal)
        # A voltage has no sign to get wrong, so the device's sign of var is taken out again.
        return frequency, voltage._replace(slope=math.copysign(voltage.slope, self._units[1]))

    def retune(self, parameters: Iterable[str], factor: float, now: float) -> None:
        self.microgrid.retune(self.index, parameters, factor)
        if self.on_retune is not None:
            self.on_retune(now)

    def nominal(self, channel: int) -> float:
        """Its own set-point, in W (channel 0) or var (channel 1)."""
        return self._nominal[channel] * self._units[channel]

    def command(self, channel: int, value: float | None, now: float) -> None:
        """None stands for its own set-point. Commands take effect after the delay, and in order."""
        per_unit = self._nominal[channel] if value is None else value / self._units[channel]
        if per_unit == self._commanded[channel]:
            return
        self._commanded[channel] = per_unit
        delay_s = self._delay_s + self.faults.delay_s
        at_s = now + delay_s if delay_s > 0 else now
        if self.faults.jitter_s:
            at_s += self.random.uniform(0, self.faults.jitter_s)
        if at_s > self._last_effect_s:
            self._last_effect_s = at_s
        self.microgrid.schedule(
            self._last_effect_s, partial(self.microgrid.set_point, self.index, *self._commanded)
        )

    def freeze(self, now: float) -> None:
        """Takes the sample that is shown while the registers are frozen."""
        self._held = self._shown(now)

    def sample(self, now: float) -> TerminalValues:
        self.microgrid.advance(now)
        return self._shown(now)

    def _shown(self, now: float) -> TerminalValues:
        if self.faults.frozen and self._held is not None:
            return self._held
        v, omega, p, q, angle, connected = self.microgrid.terminal(self.index)
        if not math.isfinite(v + omega + p + q + angle):
            v = omega = p = q = angle = 0.0
            connected = False
        sample = TerminalValues(
            p * self._units[0],
            q * self._units[1],
            abs(v) * self.base.voltage_v,
            self.base.frequency_hz + omega / math.tau,
            math.hypot(p, q) / abs(v) * self._base_a if v else 0.0,
            math.remainder(angle, math.tau),
            connected,
            int(now - self.booted_at),
        )
        if self._has_source:
            charge, available = self.microgrid.charge(self.index), self.microgrid.available(self.index)
            sample = sample._replace(
                soc=None if charge is None else min(max(charge, 0.0), 100.0),
                available=None if available is None else available * self._units[0],
            )
        return self._inexact(sample) if self.faults.inexact else sample

    def _inexact(self, true: TerminalValues) -> TerminalValues:
        """Noise and rounding together stay within the fault's multiple of the tolerance."""
        tolerance = self.tolerance
        power_va = tolerance.power * self.rating_va
        var = math.copysign(power_va, self._units[1])
        limits = (power_va, var, tolerance.voltage * self.base.voltage_v, tolerance.omega / math.tau)
        p, q, voltage, frequency = (
            value
            + offset * limit
            + self.random.uniform(-1, 1) * max(self.faults.noise * abs(limit) - step / 2, 0.0)
            for value, limit, offset, step in zip(
                true[:4], limits, self.faults.offsets, self.resolution, strict=False
            )
        )
        return true._replace(p=p, q=q, voltage=voltage, frequency=frequency)


class RevertTimer:
    """Calls `expired` with the time, unless it is started again before then."""

    def __init__(self, scheduler: Scheduler, expired: Callable[[float], None]) -> None:
        self._scheduler, self._expired = scheduler, expired
        self._deadline = self._wake_at = math.inf

    def start(self, now: float, seconds: float) -> None:
        """No time at all turns the timer off."""
        self._deadline = now + seconds if seconds > 0 else math.inf
        self._arrange()

    def stop(self) -> None:
        self._deadline = math.inf

    def remaining_s(self, now: float) -> float:
        return 0.0 if self._deadline == math.inf else max(self._deadline - now, 0.0)

    def _arrange(self) -> None:
        """One wake-up serves many restarts, which keeps the scheduler's queue short."""
        if self._deadline < self._wake_at:
            self._wake_at = self._deadline
            self._scheduler.schedule(self._wake_at, partial(self._wake, self._wake_at))

    def _wake(self, now: float) -> None:
        if now != self._wake_at:
            return
        self._wake_at = math.inf
        if self._deadline <= now:
            self.stop()
            self._expired(now)
        self._arrange()
