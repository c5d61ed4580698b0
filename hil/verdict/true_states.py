"""Holds the plant's true state, at every integration step, against the limits of the emulated units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hil.agent.episodes import Episodes
from hil.agent.limits import ContinuousWatch, breaches, has_limiter, note_limiter, note_unit_limits
from hil.bench.bench import Bench
from hil.emulator.microgrid import TrueStates
from hil.verdict.trace import Trace
from plant.battery import ChargeCounter
from plant.grid import Inverter

_UNSETTLED_PU = 1e-3
_FEW_ROWS = 6
"""So few rows are quicker to judge one by one than by their extremes."""


class _Watched(NamedTuple):
    place: int
    unit: Inverter
    trace: Trace
    episodes: Episodes
    continuous: ContinuousWatch | None
    has_limiter: bool


class TrueStateWatch:
    """`episodes` has an entry for each emulated unit. It adds to those, and to their traces."""

    def __init__(self, bench: Bench, traces: Mapping[str, Trace], episodes: Mapping[str, Episodes]) -> None:
        self._bench, units, lasting = bench, bench.problem.grid.inverters, bench.problem.limits.continuous
        self._ratings = np.array([unit.rating for unit in units])
        self._watched = [
            _Watched(
                place,
                unit,
                traces[unit.name],
                episodes[unit.name],
                ContinuousWatch(bench, unit.name) if lasting else None,
                has_limiter(unit),
            )
            for place, unit in enumerate(units)
            if unit.name in episodes
        ]
        self._with_unit_limits = [
            (each, each.unit.battery and ChargeCounter(each.unit.battery))
            for each in self._watched
            if each.trace.has_unit_limits
        ]
        self.unsolved: str | None = None
        """Why the plant's state cannot be trusted, if it cannot."""

    def add(self, states: TrueStates) -> None:
        """If no row is past a limit or a level, those between the first and the last only add extremes."""
        times_s, terminals, powers, connected, unsettled = states
        if unsettled > _UNSETTLED_PU:
            self.unsolved = "the voltage collapsed under constant-power load, where the emulator is not exact"
        last = len(times_s) - 1
        ends_only = last >= _FEW_ROWS and self._take_extremes_if_clear(states)
        for row in (0, last) if ends_only and not self._with_unit_limits else range(last + 1):
            now, flows = times_s[row], powers[row].tolist()
            if self._with_unit_limits:
                self._judge_unit_limits(now, flows, connected)
            if not ends_only or row in (0, last):
                self._judge(now, terminals[row].tolist(), flows, connected)

    def _take_extremes_if_clear(self, states: TrueStates) -> bool:
        """Takes nothing, and returns False, unless every connected unit keeps all its limits and levels."""
        times_s, terminals, powers, connected, _ = states
        table = np.empty((6, *powers.shape))
        table[:3], table[3], table[4] = terminals.swapaxes(0, 1), powers.real, powers.imag
        with np.errstate(all="ignore"):  # A plant that diverged has no finite values.
            table[0] -= table[0, :, connected.index(True) if True in connected else 0, None].copy()
            table[5] = np.hypot(table[3], table[4]) / np.abs(table[2]) / self._ratings
        lowest, highest = table.min(axis=1).T.tolist(), table.max(axis=1).T.tolist()
        bench, first_s, found = self._bench, times_s[0], []
        for place, unit, trace, _, _, limited in self._watched:
            if first_s < trace.settled_from_s <= times_s[-1]:
                return False
            for angle, omega, v, p, q, current in (lowest[place], highest[place]) if connected[place] else ():
                hertz = bench.hertz(omega)
                if (
                    not math.isfinite(current + omega + v + angle)
                    or breaches(bench, unit.name, v, omega, current, angle)
                    or not trace.stretches.past_no_level(v, hertz, current)
                    or (limited and unit.past_limiter(p, q))
                ):
                    return False
                found.append((trace, (v, hertz, current, angle), (p, q)))
        for trace, values, output in found:
            trace.widen(first_s, *values)
            if trace.keeps_powers:
                trace.add_powers(*output)
        return True

    def _judge_unit_limits(self, now: float, powers: list[complex], connected: list[bool]) -> None:
        for (place, unit, trace, episodes, _, _), counter in self._with_unit_limits:
            p = powers[place].real if connected[place] else None
            if math.isfinite(p or 0.0):
                soc_percent = 100 * counter.add(now, p or 0.0) if counter else None
                p = trace.loading_up.judged(now, p)
                trace.add_unit_values(p, soc_percent)
                note_unit_limits(episodes, now, unit, p, soc_percent)
                episodes.sweep(now)

    def _judge(
        self, now: float, terminals: list[list[float]], powers: list[complex], connected: list[bool]
    ) -> None:
        bench, (angles, omegas, voltages) = self._bench, terminals
        zero = angles[connected.index(True)] if True in connected else 0.0
        for place, unit, trace, episodes, continuous, limited in self._watched:
            if connected[place]:
                v, omega, power = voltages[place], omegas[place], powers[place]
                angle, current = angles[place] - zero, abs(power) / (abs(v) or 1e-12) / unit.rating
                if not math.isfinite(current + omega + v + angle):
                    self.unsolved = "the emulated plant diverged"
                    continue
                trace.add(now, v, bench.hertz(omega), current, power.real, power.imag, angle)
                for breach in breaches(bench, unit.name, v, omega, current, angle):
                    breach.note(episodes, now)
                for breach in continuous.breaches(now, v, omega, current) if continuous else ():
                    breach.note(episodes, now)
                if limited:
                    note_limiter(episodes, now, bench, unit, power.real, power.imag)
            else:
                trace.off_grid = True
                trace.stretches.unplugged(now)
                if continuous:
                    continuous.forget()
            episodes.sweep(now)
