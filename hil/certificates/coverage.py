"""Finds where a scenario takes the emulated plant beyond its certificate, and certifies each new line-up."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hil.agent.assignment import longest_delay_s
from hil.bench.bench import Bench
from hil.emulator.microgrid import changed
from hil.scenario.scenario import Event, Fault, InverterSwitch, LineSwitch, LoadStep
from plant.grid import Grid, GridError
from synthesis.check import FalseCertificate, check
from synthesis.find import Certified
from synthesis.problem import NoCertificate
from synthesis.work import Work

_OFFSETS = ("voltage_offset", "frequency_offset", "p_offset", "q_offset")
_SLACK = 1e-9


@dataclass(frozen=True)
class Departure:
    at_s: float
    cause: str
    message: str
    successor: tuple[Bench, Certified] | None = None
    """What the agents are to work with from then on."""


class Coverage:
    """Follows a scenario's events in order of time."""

    def __init__(self, bench: Bench, certified: Certified, work: Work | None = None) -> None:
        self._bench, self._certified, self._work = bench, certified, work
        self._grid: Grid = bench.problem.grid
        """As the events have left it, but with its nominal loads."""
        self._faults: list[Fault] = []
        self._loads_outside: set[tuple[int, str]] = set()

    def at_start(self) -> Iterator[Departure]:
        for name in self._bench.devices:
            if beyond := self._beyond(name):
                yield Departure(
                    0.0, "model", f"{name} is emulated with {beyond} beyond what the proof covers"
                )

    def after(self, event: Event) -> Departure | None:
        if isinstance(event, LoadStep):
            return self._load(event)
        if isinstance(event, Fault):
            return self._fault(event)
        if isinstance(event, LineSwitch):
            return self._line(event)
        return self._inverter(event) if isinstance(event, InverterSwitch) else None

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
        limit = "the bench declares no such load"
        if covered:
            limit = "the proof covers P {:.3g} to {:.3g} and Q {:.3g} to {:.3g} pu".format(
                *covered.p, *covered.q
            )
        message = f"the load at bus {key[0]} went to P {power.real:.3g} and Q {power.imag:.3g} pu; {limit}"
        return Departure(event.at_s, "load", message)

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
            event.at_s, "model", f"a {event.kind} fault goes beyond what the proof covers: {what}"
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

    def _line(self, event: LineSwitch) -> Departure:
        self._grid = changed(self._grid, event)
        line = self._grid.lines[event.line]
        try:
            check(replace(self._bench.problem, grid=self._grid), self._certified.certificate)
            outcome = "the certificate is proven for the new network too, but not across the switching itself"
        except (FalseCertificate, GridError) as error:
            outcome = f"the certificate is not proven for the new network: {error}"
        action = "closed" if event.closed else "opened"
        return Departure(
            event.at_s, "line", f"the line from bus {line.start} to bus {line.end} {action}; {outcome}"
        )

    def _inverter(self, event: InverterSwitch) -> Departure:
        from synthesis.replug import recertify

        self._grid = changed(self._grid, event)
        problem = replace(self._bench.problem, grid=self._grid)
        what = f"{event.inverter} {'joined' if event.connected else 'left'}"
        try:
            replugged = recertify(problem, self._certified.certificate, self._work)
        except (NoCertificate, GridError) as error:
            message = f"{what}; the new line-up has no certificate, so the old bounds stay, unproven: {error}"
            return Departure(event.at_s, "line_up", message)
        self._bench, self._certified = replace(self._bench, problem=problem), replugged.certified
        message = (
            f"{what}; certificates that still hold: {', '.join(replugged.kept) or 'none'}; "
            f"found again: {', '.join(replugged.found) or 'none'}. The switching itself is not proven"
        )
        return Departure(event.at_s, "line_up", message, (self._bench, self._certified))
