"""Gathers the plant's steps and the agents' readings into blocks of arrays, for windows and responses."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hil.bench.bench import Bench
from hil.emulator.microgrid import TrueStates
from hil.telemetry.summary import WindowQuantity

Table = NDArray[np.float64]
"""A row for each instant, and a column for each unit. NaN where a unit is off the grid, or was not read."""

ROCOF_SPAN_S = 0.1
SAME_INSTANT_S = 1e-7
_BLOCK_VALUES = 4096
"""Rows times units. A block of this size takes well under a millisecond, so it delays no agent."""
_FEWEST_ROWS = 32


@dataclass
class Block:
    """A stretch of the run, for a group of units."""

    names: tuple[str, ...]
    ratings: Table
    shares: NDArray[np.bool_]
    """Which units form the grid, and so share its load. A following inverter gives what it is told."""
    sampled: bool
    """The rows are an agent's readings, and not the plant's true state."""
    time_s: Table
    frequency_hz: Table
    rocof_hz_per_s: Table
    voltage_pu: Table
    current_pu: Table
    p_pu: Table
    q_pu: Table

    def values(self, quantity: WindowQuantity) -> Table:
        found: Table = getattr(self, quantity)
        return found

    def during(self, start_s: float, end_s: float) -> NDArray[np.bool_]:
        """An event at `start_s` has happened in these places, and one at `end_s` has not."""
        return (self.time_s >= start_s - SAME_INSTANT_S) & (self.time_s < end_s - SAME_INSTANT_S)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        return float(self.time_s[0].min()), float(self.time_s[-1].max())

    @cached_property
    def sharing_error(self) -> Table:
        return self.sharing_errors(self.p_pu)

    def sharing_errors(self, power: Table) -> Table:
        """|Pi/Si − ΣP/ΣS|, in rows with two units or more. Readings count only where none is missing."""
        power = np.where(self.shares, power, np.nan)
        present, fewest = ~np.isnan(power), max(int(self.shares.sum()) if self.sampled else 0, 2)
        rating = np.where(present.sum(axis=1) >= fewest, present @ self.ratings, np.nan)
        return np.asarray(np.abs(power / self.ratings - (np.nansum(power, axis=1) / rating)[:, None]))


class _Rocof:
    """(f(t) − f(t − 0.1 s)) ÷ 0.1 s, where f is linear between rows, and was constant before the first.

    It is steepest where t or t − 0.1 s falls on a row. Each row takes the steepest since the row before.
    """

    def __init__(self, units: int) -> None:
        self._time_s = self._hertz = np.empty((0, units))

    def __call__(self, time_s: Table, hertz: Table) -> Table:
        times, values = np.vstack([self._time_s, time_s]), np.vstack([self._hertz, hertz])
        changes = [_steepest(times[:, unit], values[:, unit]) for unit in range(hertz.shape[1])]
        kept = max(int(np.searchsorted(times.max(axis=1), times[-1].min() - ROCOF_SPAN_S)) - 1, 0)
        self._time_s, self._hertz = times[kept:], values[kept:]
        return np.array(changes).T[-len(hertz) :] / ROCOF_SPAN_S


def _steepest(time_s: Table, hertz: Table) -> Table:
    """For one unit: the change over the span that ends on each row, or a larger one that ends just before."""
    changes = hertz - np.interp(time_s - ROCOF_SPAN_S, time_s, hertz)
    rows = np.searchsorted(time_s, time_s + ROCOF_SPAN_S - SAME_INSTANT_S / 2)
    ahead = np.interp(time_s + ROCOF_SPAN_S, time_s, hertz) - hertz
    starts = np.flatnonzero(rows < len(time_s))
    starts = starts[np.abs(ahead[starts]) > np.abs(changes[rows[starts]])]
    starts = starts[np.argsort(np.abs(ahead[starts]))]  # Of several for one row, the last is kept.
    changes[rows[starts]] = ahead[starts]
    return np.asarray(changes)


class _Gatherer:
    def __init__(self, bench: Bench, names: Sequence[str], take: Callable[[Block], None]) -> None:
        """A name that is no unit's is a meter's, which has no rating and shares nothing."""
        grid = bench.problem.grid
        self._bench, self._names, self._take = bench, tuple(names), take
        units = {unit.name: unit for unit in grid.inverters}
        self._ratings = np.array([units[name].rating if name in units else 1.0 for name in names])
        self._shares = np.array([name in units and units[name].forms_grid for name in names], bool)
        self._rocof = _Rocof(len(names))
        self._most_rows = max(_BLOCK_VALUES // len(grid.inverters), _FEWEST_ROWS)

    def _hand_on(self, sampled: bool, time_s: Table, hertz: Table, *others: Table) -> None:
        rocof = self._rocof(time_s, hertz)
        self._take(Block(self._names, self._ratings, self._shares, sampled, time_s, hertz, rocof, *others))


class TrueWaveforms(_Gatherer):
    """Of the emulated units, at every integration step."""

    def __init__(self, bench: Bench, names: Sequence[str], take: Callable[[Block], None]) -> None:
        super().__init__(bench, names, take)
        self._places = [bench.problem.grid.index(name) for name in names]
        self._times: list[float] = []
        self._gathered: list[TrueStates] = []

    def add(self, states: TrueStates) -> None:
        if self._times and states.times_s[0] - self._times[-1] < SAME_INSTANT_S:
            self._times[-1] = states.times_s[0] - 2 * SAME_INSTANT_S  # As in `flush`, which may come between.
        if len(self._times) >= self._most_rows:
            self.flush()
        self._times += states.times_s
        self._gathered.append(states)

    def flush(self) -> None:
        if not self._gathered:
            return
        times, terminals, powers, switches, _ = zip(*self._gathered, strict=True)
        _, omega, v = np.concatenate(terminals).swapaxes(0, 1)[..., self._places]
        power = np.concatenate(powers)[:, self._places]
        connected = np.repeat(switches, [*map(len, times)], axis=0)[:, self._places]
        instants = np.array(self._times)
        jumps = np.flatnonzero(np.diff(instants) < SAME_INSTANT_S)  # The rows just before a jump.
        instants[jumps] = instants[jumps + 1] - 2 * SAME_INSTANT_S
        time_s = np.broadcast_to(instants[:, None], omega.shape)
        self._times, self._gathered = [], []
        with np.errstate(all="ignore"):  # A plant that diverged has no finite values.
            current = np.abs(power) / np.maximum(np.abs(v), 1e-12) / self._ratings
            known = connected & np.isfinite(current + omega + v)
        hertz = self._bench.base.frequency_hz + omega / math.tau
        tables = (hertz, v, current, power.real, power.imag)
        self._hand_on(False, time_s, *(np.where(known, table, np.nan) for table in tables))


class SampledWaveforms(_Gatherer):
    """Of meters, or of units that are only read. One period's readings make a row, and keep their times."""

    def __init__(self, bench: Bench, names: Sequence[str], take: Callable[[Block], None]) -> None:
        super().__init__(bench, names, take)
        self._period_s = bench.problem.link.period
        self._columns = {name: column for column, name in enumerate(names)}
        self._rows: dict[int, Table] = {}
        self._flushed = -1

    def add(
        self, name: str, time_s: float, hertz: float, v: float, current: float, p: float, q: float
    ) -> None:
        cycle = math.floor(time_s / self._period_s + 0.05)
        if (
            cycle <= self._flushed
        ):  # Its row is gone, since the reply took longer than many cycles of the others.
            return
        if cycle not in self._rows:
            if len(self._rows) >= self._most_rows:
                self.flush(keep=_FEWEST_ROWS // 2)
            self._rows[cycle] = row = np.full((6, len(self._names)), np.nan)
            row[0] = cycle * self._period_s
        self._rows[cycle][:, self._columns[name]] = time_s, hertz, v, current, p, q

    def flush(self, keep: int = 0) -> None:
        if cycles := sorted(self._rows)[: len(self._rows) - keep]:
            self._flushed = cycles[-1]
            self._hand_on(True, *np.stack([self._rows.pop(cycle) for cycle in cycles], axis=1))
