"""What a verdict rests on: each inverter's extremes, from the plant's true state or from samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from hil.agent.arming import FEEDING_CURRENT
from hil.agent.episodes import Episodes
from hil.agent.limits import (
    LIMITER,
    ContinuousWatch,
    LoadingUp,
    breaches,
    has_limiter,
    has_unit_limits,
    judged_current,
    note_limiter,
    note_unit_limits,
)
from hil.bench.bench import Bench
from hil.devices.consistency import current_misfit
from hil.emulator.scripted_plant import TrueState
from hil.scenario.scenario import Scenario, TimedLimit
from hil.telemetry.delivery import Delivery
from hil.telemetry.records import Recorder, SafetyEvent, Sample
from hil.verdict.continuous import continuous_limits
from hil.verdict.gaps import Gaps
from hil.verdict.performance import Performance
from hil.verdict.stretches import Stretches
from hil.verdict.waveforms import SampledWaveforms
from plant.battery import ChargeCounter
from plant.grid import Inverter

_UNSETTLED_PU = 1e-3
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
        self.loading_up = LoadingUp(unit)
        self.power, self.charge = Span(), Span()
        """P and the state of charge in percent, kept only of a unit with limits on them."""
        self.final_charge: float | None = None
        self.charge_unread = 0
        """Full readings of a battery that lacked its state of charge."""

    def add_unit_values(self, p: float | None, soc_percent: float | None) -> None:
        if p is not None:
            self.power.add(p)
        if soc_percent is not None:
            self.charge.add(soc_percent)
            self.final_charge = soc_percent

    def settle_from(self, time_s: float) -> None:
        self._settled_from_s, self.settled_readings = time_s, 0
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
        self.voltage.add(v)
        self.frequency.add(hertz)
        self.current.add(current)
        if angle is not None:
            self.angle.add(abs(angle))
        if time_s >= self._settled_from_s:
            self.settled_readings += 1
            self.settled_voltage.add(v)
            self.settled_frequency.add(hertz)
        if self.stretches.records:
            self.stretches.add(time_s, v, hertz, current)
        self.final = p, q, v, hertz


class Evidence:
    """A recorder that passes everything on to `outputs`.

    For an emulated inverter it reports violations from the plant's true state, and drops the agent's own.
    """

    def __init__(
        self,
        bench: Bench,
        outputs: list[Recorder],
        settled_from_s: float,
        sources: Mapping[str, Source],
        timed: Sequence[TimedLimit] = (),
        scenario: Scenario | None = None,
    ) -> None:
        self._bench, self._outputs = bench, outputs
        self.performance = Performance(bench, scenario or Scenario(None, math.inf), sources)
        grid, period_s = bench.problem.grid, bench.problem.link.period
        self.traces = {
            name: Trace(
                grid.inverters[grid.index(name)],
                source,
                period_s,
                settled_from_s,
                (*continuous_limits(bench, name), *timed),
            )
            for name, source in sources.items()
        }
        self.counts = dict.fromkeys(("intervention", "violation", "assumption", "fault", "refusal"), 0)
        self.firsts: dict[tuple[str, str, str], SafetyEvent] = {}
        """The first event of each inverter, kind and cause."""
        self.cycles = self.missed = 0
        self.worst_cycle_s = 0.0
        self.unsolved: str | None = None
        """Why the emulated plant's state cannot be trusted, if it cannot."""
        self._closed = False
        self._truth = {name: Episodes(name, self.emit) for name in sources if sources[name] == "simulated"}

    def sample(self, sample: Sample) -> None:
        self.cycles += 1
        self.missed += sample.missed
        if sample.cycle_s > self.worst_cycle_s:
            self.worst_cycle_s = sample.cycle_s
        trace = self.traces[sample.inverter]
        trace.written(sample)
        self.performance.wind_up.sample(sample)
        if trace.source == "simulated":
            self._truth[sample.inverter].command = sample.command
        else:
            trace.read(self._bench, sample, self.performance.sampled_waveforms)
        for output in self._outputs:
            output.sample(sample)

    def event(self, event: SafetyEvent) -> None:
        if (event.kind, event.cause, event.end_s) == ("fault", "frozen", None):
            trace = self.traces[event.inverter]
            if trace.source == "sampled":
                trace.gaps.froze()
                trace.stretches.froze()
                self.performance.froze(event.inverter, trace.gaps.last_s, event.start_s)
        if event.cause == "not_running" and event.end_s is None and event.inverter not in self._truth:
            self.traces[event.inverter].loading_up.off_grid = True
        self.performance.wind_up.event(event)
        plant_knows = event.kind == "violation" or event.cause == LIMITER
        if not plant_knows or event.inverter not in self._truth:
            self.emit(event)

    def emit(self, event: SafetyEvent) -> None:
        if event.end_s is None:
            self.counts[event.kind] += 1
            self.firsts.setdefault((event.inverter, event.kind, event.cause), event)
        for output in self._outputs:
            output.event(event)

    def settle_from(self, time_s: float) -> None:
        """Moves the time from which the bench should have settled, and forgets what was seen of that."""
        for trace in self.traces.values():
            trace.settle_from(time_s)

    def observer(self) -> Callable[[TrueState], None]:
        """For the plant to call at every integration step."""
        bench = self._bench
        watched = [
            (index, unit, self.traces[unit.name], self._truth[unit.name], has_limiter(unit))
            for index, unit in enumerate(bench.problem.grid.inverters)
            if unit.name in self._truth
        ]

        lasting = {
            name: ContinuousWatch(bench, name) for name in self._truth if bench.problem.limits.continuous
        }

        special = [
            (index, unit, trace, episodes, unit.battery and ChargeCounter(unit.battery))
            for index, unit, trace, episodes, _ in watched
            if trace.has_unit_limits
        ]

        gather = self.performance.true_waveforms.add

        def observe(state: TrueState) -> None:
            if self._closed:
                return
            gather(state)
            now, angles, omegas, voltages, powers, connected, unsettled = state
            if unsettled > _UNSETTLED_PU:
                self.unsolved = (
                    "the voltage collapsed under constant-power load, where the emulator is not exact"
                )
            for index, unit, trace, episodes, counter in special:
                p = powers[index].real if connected[index] else None
                if math.isfinite(p or 0.0):
                    soc_percent = 100 * counter.add(now, p or 0.0) if counter else None
                    p = trace.loading_up.judged(now, p)
                    trace.add_unit_values(p, soc_percent)
                    note_unit_limits(episodes, now, unit, p, soc_percent)
            zero = angles[connected.index(True)] if any(connected) else 0.0
            for index, unit, trace, episodes, limited in watched:
                if connected[index]:
                    v, omega, power = voltages[index], omegas[index], powers[index]
                    angle, current = angles[index] - zero, abs(power) / (abs(v) or 1e-12) / unit.rating
                    if not math.isfinite(current + omega + v + angle):
                        self.unsolved = "the emulated plant diverged"
                        continue
                    trace.add(now, v, bench.hertz(omega), current, power.real, power.imag, angle)
                    for breach in breaches(bench, unit.name, v, omega, current, angle):
                        breach.note(episodes, now)
                    if lasting:
                        for breach in lasting[unit.name].breaches(now, v, omega, current):
                            breach.note(episodes, now)
                    if limited:
                        note_limiter(episodes, now, unit, power.real, power.imag)
                else:
                    trace.stretches.unplugged(now)
                    if lasting:
                        lasting[unit.name].forget()
                episodes.sweep(now)

        return observe

    def beyond_model(self) -> list[str]:
        """Each reason why the model does not describe the run."""
        reasons = [self.unsolved] if self.unsolved else []
        return reasons + [
            f"at {event.start_s:.2f} s {name}'s {event.message}"
            for (name, _, cause), event in self.firsts.items()
            if cause == LIMITER
        ]

    def close(self) -> None:
        """What the plant does after this, while the agents leave, is no part of the run."""
        self._closed = True
        for episodes in self._truth.values():
            episodes.close()
