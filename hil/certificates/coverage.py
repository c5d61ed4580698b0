"""Finds where a scenario takes the bench beyond its certificate, and certifies each state that it visits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hil.agent.setup import longest_delay_s
from hil.bench.bench import Bench
from hil.certificates.dwell import DwellWatch
from hil.certificates.topology import certify_topology
from hil.emulator.microgrid import changed
from hil.scenario.scenario import (
    AvailableStep,
    Event,
    Fault,
    InverterSwitch,
    LineSwitch,
    LoadStep,
    SourceStep,
)
from plant.grid import Grid, GridError, Source
from plant.units.following import FollowingInverter
from synthesis.find import Certified
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

_OFFSETS = ("voltage_offset", "frequency_offset", "p_offset", "q_offset")
_SLACK = 1e-9
_ONE_JUMP_S = 1.0
"""Jumps of phase that follow closer than this, as those of a ramp do, are told as one."""


@dataclass(frozen=True)
class Departure:
    at_s: float
    cause: str
    message: str
    successor: tuple[Bench, Certified] | None = None
    """What the agents are to work with from then on. After a switching, None if that has no certificate."""
    event: Event | None = None
    """The switching, if this is one."""
    topology: Bench | None = None
    """The bench as the switching leaves it, with or without a certificate."""
    hazard: str | None = None
    """Words for a limit that the safe set-points themselves break there."""


class Coverage:
    """Follows a scenario's events in order of time."""

    def __init__(self, bench: Bench, certified: Certified, work: Work | None = None) -> None:
        self._bench, self._certified, self._work = bench, certified, work
        self._grid: Grid = bench.problem.grid
        """As the events have left it, but with its nominal loads and its sources' nominal values."""
        self._states = {self._grid: certified}
        self._sources: Grid = self._grid
        """With the sources' present values."""
        self._sources_outside: set[tuple[str, str]] = set()
        self._jumped_s: dict[str, float] = {}
        self._faults: list[Fault] = []
        self._loads_outside: set[tuple[int, str]] = set()
        self._dwell = DwellWatch(self._grid.loads, certified.proof.load_ranges)
        self._available_outside: set[str] = set()
        self._too_soon: set[tuple[int, str]] = set()

    def at_start(self) -> Iterator[Departure]:
        for name in self._bench.devices:
            if beyond := self._beyond(name):
                yield Departure(
                    0.0, "model", f"{name} is emulated with {beyond} beyond what {self._basis} covers"
                )

    def after(self, event: Event) -> Departure | None:
        if isinstance(event, LoadStep):
            hurried, outside = self._hurried(event), self._load(event)
            if hurried and outside:
                return replace(outside, message=f"{outside.message}. Also, {hurried.message}")
            return hurried or outside
        if isinstance(event, AvailableStep):
            return self._available(event)
        if isinstance(event, Fault):
            return self._fault(event)
        if isinstance(event, LineSwitch):
            return self._line(event)
        if isinstance(event, SourceStep):
            return self._source(event)
        return self._inverter(event) if isinstance(event, InverterSwitch) else None

    def _hurried(self, event: LoadStep) -> Departure | None:
        """A step that breaks the load's dwell. It is told once for each load, since a ramp has hundreds."""
        key, words = (event.load.bus, event.load.model), self._dwell.too_soon(event)
        if words is None or key in self._too_soon:
            return None
        self._too_soon.add(key)
        return Departure(event.at_s, "load", words)

    def _load(self, event: LoadStep) -> Departure | None:
        key, power = (event.load.bus, event.load.model), event.load.power
        ranges = zip(self._grid.loads, self._certified.proof.load_ranges, strict=True)
        covered = next((covered for load, covered in ranges if (load.bus, load.model) == key), None)
        if covered.holds(power) if covered else not power:
            self._loads_outside.discard(key)
            return None
        if key in self._loads_outside:
            return None
        self._loads_outside.add(key)
        limit, kilo = "the bench declares no such load", self._bench.base.power_va / 1e3
        if covered:
            spans = "{:.4g} to {:.4g} kW and {:.4g} to {:.4g} kvar".format(
                *(x * kilo for x in (*covered.p, *covered.q))
            )
            limit = f"{self._basis} covers {spans}"
        drawn = f"{power.real * kilo:.4g} kW and {power.imag * kilo:.4g} kvar"
        message = f"the load at bus {key[0]} went to {drawn}; {limit}"
        return Departure(event.at_s, "load", message)

    def _available(self, event: AvailableStep) -> Departure | None:
        unit, kilo = self._grid.inverters[self._grid.index(event.inverter)], self._bench.base.power_va / 1e3
        assert isinstance(unit, FollowingInverter) and unit.available_range
        low, high = unit.available_range
        if low - _SLACK <= event.power <= high + _SLACK:
            self._available_outside.discard(unit.name)
            return None
        if unit.name in self._available_outside:
            return None
        self._available_outside.add(unit.name)
        message = (
            f"the power available to {unit.name} went to {event.power * kilo:.4g} kW; {self._basis} "
            f"covers its available_range_kw, {low * kilo:.4g} to {high * kilo:.4g}"
        )
        return Departure(event.at_s, "available", message)

    def _fault(self, event: Fault) -> Departure | None:
        """The faults that an agent may not see. It reports the others itself."""
        self._faults = [
            fault for fault in self._faults if fault.at_s + fault.duration_s > event.at_s + _SLACK
        ]
        before = {name: self._beyond(name) for name in event.inverters}
        self._faults.append(event)
        found = {name: now for name in before if (now := self._beyond(name)) and now != before[name]}
        if not found:
            return None
        what = "; ".join(f"{beyond} at {name}" for name, beyond in found.items())
        return Departure(
            event.at_s, "model", f"a {event.kind} fault goes beyond what {self._basis} covers: {what}"
        )

    def _beyond(self, name: str) -> str:
        """What of one inverter is outside the proof, with the bench's overrides and the present faults."""
        bench = self._bench
        unit, spec = bench.problem.grid.inverters[bench.problem.grid.index(name)], bench.devices[name]
        true, tolerance = spec.emulation, bench.problem.tolerance

        def amounts(*kinds: str) -> list[float]:
            return [fault.amount for fault in self._faults if fault.kind in kinds and name in fault.inverters]

        def error(actual: float | None, stated: float, *kinds: str) -> float:
            return abs((actual or stated) / stated * math.prod(amounts(*kinds)) - 1)

        droop, tau = (
            (tolerance.droop, tolerance.tau) if self._certified.proof.covers_mistuning else (0.0, 0.0)
        )
        excess = {
            "droop_p": error(true.droop_p, unit.droop_p, "droop", "droop_p") - droop,
            "droop_q": error(true.droop_q, unit.droop_q, "droop", "droop_q") - droop,
            "tau_s": error(true.tau_s, unit.tau, "tau") - tau,
            "var_sign": error(true.var_sign, spec.var_sign),
            "set_point": float(true.direct not in (None, unit.direct)),
        }
        if (longest_s := longest_delay_s(bench, self._certified)) is not None:
            own_s = bench.problem.link.delay if true.delay_s is None else true.delay_s
            excess["delay_s"] = own_s + sum(amounts("delay", "jitter")) - longest_s
            offset = max(abs(sum(amounts(kind))) for kind in _OFFSETS)
            excess["sensor error"] = offset + sum(amounts("noise")) - 1
        return ", ".join(key for key, amount in excess.items() if amount > _SLACK)

    def _source(self, event: SourceStep) -> Departure | None:
        self._sources = changed(self._sources, event)
        index, switched = self._grid.source_index(event.source), None
        if event.connected not in (None, self._grid.sources[index].connected):
            self._grid = changed(self._grid, SourceStep(event.at_s, event.source, event.connected))
            what = f"source {event.source} {'connected' if event.connected else 'disconnected'}"
            switched = self._switched(event, "source", what)
        beyond = self._beyond_ranges()
        if event.phase and index in self._grid.ties():
            if event.at_s - self._jumped_s.get(event.source, -math.inf) >= _ONE_JUMP_S:
                degrees = math.degrees(event.phase)
                beyond.append(f"the phase of source {event.source} jumped by {degrees:.3g}°")
            self._jumped_s[event.source] = event.at_s
        return self._with(beyond, switched, event.at_s)

    def _beyond_ranges(self) -> list[str]:
        """Each value of a tied source that has newly left its declared range."""
        found = {
            (self._sources.sources[index].name, quantity): words
            for index in self._grid.ties()
            for quantity, words in self._outside(self._sources.sources[index])
        }
        fresh = [words for key, words in found.items() if key not in self._sources_outside]
        self._sources_outside = set(found)
        return fresh

    def _outside(self, source: Source) -> Iterator[tuple[str, str]]:
        for quantity, unit, (value, low, high) in (
            ("voltage", "pu", (source.voltage, *source.voltage_range)),
            ("frequency", "Hz", map(self._bench.hertz, (source.omega, *source.omega_range))),
        ):
            if not low - _SLACK <= value <= high + _SLACK:
                went = f"the {quantity} of source {source.name} went to {value:.5g} {unit}"
                yield quantity, f"{went}, outside its declared {low:.5g} to {high:.5g} {unit}"

    def _with(self, beyond: list[str], switched: Departure | None, at_s: float) -> Departure | None:
        if not beyond:
            return switched
        message = f"{', and '.join(beyond)}; that is {self._tried}, not proven"
        if switched:
            return replace(switched, message=f"{switched.message}. Also, {message}")
        return Departure(at_s, "source", message)

    @property
    def _basis(self) -> str:
        return self._certified.kind.evidence.noun

    @property
    def _tried(self) -> str:
        return "measured" if self._bench.hardware else "simulated"

    def _line(self, event: LineSwitch) -> Departure | None:
        before, self._grid = self._grid, changed(self._grid, event)
        if self._grid == before:
            return None
        line = self._grid.lines[event.line]
        what = f"the line from bus {line.start} to bus {line.end} {'closed' if event.closed else 'opened'}"
        if self._grid.ties() == before.ties():
            return self._switched(event, "line", what, "the new network")
        return self._with(self._beyond_ranges(), self._switched(event, "line", what), event.at_s)

    def _inverter(self, event: InverterSwitch) -> Departure:
        self._grid = changed(self._grid, event)
        what = f"{event.inverter} {'joined' if event.connected else 'left'}"
        return self._switched(event, "line_up", what, "the new topology")

    def _switched(self, event: Event, cause: str, what: str, state: str = "") -> Departure:
        state = state or ("the tied bench" if self._grid.ties() else "the island")
        topology = replace(self._bench, problem=replace(self._bench.problem, grid=self._grid))
        try:
            self._certified, outcome = self._certify(topology.problem)
        except (NoCertificate, GridError) as error:
            hazard = _hazard(topology.problem)
            lacking = f"{state} has no certificate, so every inverter holds its safe set-point"
            why = f", although {hazard}" if hazard else f": {error}"
            return Departure(event.at_s, cause, f"{what}; {lacking}{why}", None, event, topology, hazard)
        self._bench, self._states[self._grid] = topology, self._certified
        message = f"{what}; {state} {outcome}. The switching itself is {self._tried}, not proven"
        return Departure(event.at_s, cause, message, (topology, self._certified), event, topology)

    def _certify(self, problem: Problem) -> tuple[Certified, str]:
        """A topology that the run returns to gets the certificate that it had."""
        if problem.grid in self._states:
            return self._states[problem.grid], "has its earlier certificate again"
        certified, kept, found = certify_topology(problem, self._certified, self._work)
        if kept and found:
            return certified, f"keeps the bounds of {', '.join(kept)}, with new ones for {', '.join(found)}"
        return certified, "has a certificate of its own" if found else "keeps its certificate, checked again"


def _hazard(problem: Problem) -> str | None:
    from synthesis.advice.refusal import unsafe_at_nominal  # It loads the plant's compiled code.

    return unsafe_at_nominal(problem)
