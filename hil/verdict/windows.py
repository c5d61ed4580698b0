"""Judges `[[expect.window]]`. A band that was seen to break fails; one that was not seen cannot pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.bench.bench import Bench
from hil.scenario.scenario import Band, Window
from hil.scenario.windows import WINDOW_QUANTITIES
from hil.telemetry.summary import JudgedWindow
from hil.verdict.gaps import NO_GAP_PERIODS
from hil.verdict.waveforms import ROCOF_SPAN_S, SAME_INSTANT_S, Block, Table


class _Extreme(NamedTuple):
    value: float
    name: str
    time_s: float


class _Silence:
    """The longest time in a window for which a unit gave no value."""

    def __init__(self, start_s: float) -> None:
        self.values, self.longest_s, self._last_s = 0, 0.0, start_s

    def add(self, times: Table) -> None:
        if len(times):
            self.longest_s = max(self.longest_s, float(np.diff(times, prepend=self._last_s).max()))
            self.values, self._last_s = self.values + len(times), float(times[-1])

    def until(self, end_s: float) -> float:
        return max(self.longest_s, end_s - self._last_s)


class _BandWatch:
    def __init__(self, band: Band) -> None:
        self.band = band
        self.lowest: _Extreme | None = None
        self.highest: _Extreme | None = None
        self.silences: dict[str, _Silence] = {}
        self.emulated: _Silence | None = None
        """Of the emulated units together. They give no value while they are off the grid."""

    def add(self, block: Block, columns: list[int], start_s: float, end_s: float) -> None:
        values = np.where(block.during(start_s, end_s), block.values(self.band.quantity), np.nan)[:, columns]
        seen, times = ~np.isnan(values), block.time_s[:, columns]
        for place, column in enumerate(columns if block.sampled else ()):
            self.silences.setdefault(block.names[column], _Silence(start_s)).add(times[seen[:, place], place])
        if not block.sampled:
            self.emulated = self.emulated or _Silence(start_s)
            self.emulated.add(times[seen.any(axis=1), 0])
        if seen.any():
            places = (np.unravel_index(find(values), values.shape) for find in (np.nanargmin, np.nanargmax))
            low, high = (
                _Extreme(float(values[at]), block.names[columns[at[1]]], float(times[at])) for at in places
            )
            if self.lowest is None or low.value < self.lowest.value:
                self.lowest = low
            if self.highest is None or high.value > self.highest.value:
                self.highest = high


class WindowWatch:
    """`start_s` and `end_s` are on the run's clock, and move when the scenario waits for an operator."""

    def __init__(self, number: int, window: Window, bench: Bench, sampled: Sequence[str]) -> None:
        self.window, self._number, self._bench = window, number, bench
        self.start_s, self.end_s = window.from_s, math.inf if window.to_s is None else window.to_s
        self._sampled = [name for name in sampled if window.name in (None, name)]
        if window.name is not None and window.name not in bench.devices:
            self._sampled = [window.name]  # A meter is read once a period, on the emulator too.
        self._bands = [_BandWatch(band) for band in window.bands]
        self._frozen_s: dict[str, float] = {}

    @property
    def name(self) -> str:
        window = self.window
        what = ", ".join(WINDOW_QUANTITIES[band.quantity].word for band in window.bands)
        whose = f" of {window.name}" if window.name else ""
        until = "s to the end" if window.to_s is None else f"to {window.to_s:g} s"
        return f"window {self._number}: {what}{whose} from {window.from_s:g} {until}"

    def add(self, block: Block) -> None:
        first_s, last_s = block.span_s
        columns = [column for column, name in enumerate(block.names) if self.window.name in (None, name)]
        if columns and first_s < self.end_s and last_s >= self.start_s - SAME_INSTANT_S:
            for band in self._bands:
                band.add(block, columns, self.start_s, self.end_s)

    def froze(self, name: str, since_s: float, until_s: float) -> None:
        """The unit's readings between these times were no readings."""
        overlap_s = min(until_s, self.end_s) - max(since_s, self.start_s)
        self._frozen_s[name] = max(self._frozen_s.get(name, 0.0), overlap_s)

    def outcome(self, run_s: float) -> tuple[bool, str] | str:
        """Whether it passed, with the detail; or the reason why it cannot be judged."""
        findings = [found for watch in self._bands if (found := self._finding(watch))]
        if broken := [detail for held, detail in findings if not held]:
            return False, f"in window {self._number}, {', and '.join(broken)}"
        if run_s < (self.start_s if self.window.to_s is None else self.end_s) - SAME_INSTANT_S:
            return f"the run ended at {run_s:g} s, before the window did"
        doubts = (self._doubt(watch, min(self.end_s, run_s)) for watch in self._bands)
        return next(filter(None, doubts), None) or (True, "; ".join(detail for _, detail in findings))

    def record(self, run_s: float) -> JudgedWindow:
        return JudgedWindow(
            name=self.name,
            from_s=min(self.start_s, run_s),
            to_s=min(self.end_s, run_s),
            of=self.window.name,
            bands={
                quantity: [None if math.isinf(low) else low, high]
                for quantity, low, high in self.window.bands
            },
            seen={
                watch.band.quantity: [watch.lowest.value, watch.highest.value]
                for watch in self._bands
                if watch.lowest and watch.highest
            },
        )

    def _finding(self, watch: _BandWatch) -> tuple[bool, str] | None:
        if watch.lowest is None or watch.highest is None:
            return None
        quantity, low, high = watch.band
        below, above = watch.lowest.value - low, high - watch.highest.value
        (value, name, time_s), edge = (watch.lowest, low) if below < above else (watch.highest, high)
        word, unit = WINDOW_QUANTITIES[quantity]
        scale = self._bench.base.power_va / 1e3 if quantity in ("p_pu", "q_pu") else 1
        value, edge = value * scale, edge * scale
        detail = f"{word} reached {value:.6g} {unit} at {name} at {time_s:.2f} s, against {edge:.6g} {unit}"
        return min(below, above) >= -1e-9, detail

    def _doubt(self, watch: _BandWatch, end_s: float) -> str | None:
        quantity, period_s = watch.band.quantity, self._bench.problem.link.period
        word = WINDOW_QUANTITIES[quantity].word
        if self._sampled and quantity == "rocof_hz_per_s" and period_s > ROCOF_SPAN_S + 1e-9:
            return f"readings every {period_s:g} s cannot show RoCoF over {ROCOF_SPAN_S:g} s"
        by_bench_s = max(self._bench.longest_gap_s, 3 * period_s)
        allowed_s = min(by_bench_s, max((end_s - self.start_s) / 2, NO_GAP_PERIODS * period_s))
        grid = self._bench.problem.grid
        for name in self._sampled:
            if quantity == "sharing_error" and not grid.inverters[grid.index(name)].forms_grid:
                continue
            silence = watch.silences.get(name)
            if silence is None or not silence.values:
                return f"the {word} of {name} was not read in the window"
            if (gap_s := max(silence.until(end_s), self._frozen_s.get(name, 0.0))) > allowed_s + 1e-9:
                return f"the {word} of {name} was not read for {gap_s:.2f} s of the window"
        needed = "two connected units" if quantity == "sharing_error" else "a connected unit"
        unseen = f"no {word} of {self.window.name or needed} was seen"
        if watch.lowest is None:
            return f"{unseen} in the window"
        if watch.emulated and not self._sampled and (gap_s := watch.emulated.until(end_s)) > allowed_s + 1e-9:
            return f"{unseen} for {gap_s:.2f} s of the window"
        return None
