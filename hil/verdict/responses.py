"""How frequency, voltage and sharing answer each event, from its start until the next event."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from hil.bench.bench import Bench
from hil.scenario.disturbances import Disturbance, listed
from hil.scenario.scenario import Expectations
from hil.telemetry.summary import Response
from hil.verdict.waveforms import SAME_INSTANT_S, Block, Table

MOST_RESPONSES = 200
_MOST_LINES = 10
_STAYS_FOR = 0.1
"""A quantity has recovered only if it stays near nominal for this share of the time until the next event."""

_start_of = attrgetter("start_s")


class _Excursion:
    """One quantity of one group of units, against a band around nominal."""

    def __init__(self, nominal: float, band: float) -> None:
        self._nominal, self._band = nominal, band
        self.low, self.high = math.inf, -math.inf
        self.back_s: float | None = -math.inf
        """The first row since which every unit has been in the band. None while one is outside."""
        self.errors: dict[int, float] = {}
        """By unit, its latest distance from nominal."""

    def add(self, time_s: Table, values: Table) -> None:
        seen = ~np.isnan(values)
        if not seen.any():
            return
        self.low, self.high = (
            min(self.low, float(np.nanmin(values))),
            max(self.high, float(np.nanmax(values))),
        )
        errors = values - self._nominal
        for unit in np.flatnonzero(seen.any(axis=0)).tolist():
            self.errors[unit] = float(errors[seen[:, unit], unit][-1])
        outside = np.flatnonzero((np.abs(errors) > self._band + 1e-9).any(axis=1))
        if len(outside) or self.back_s is None:
            after = int(outside[-1]) + 1 if len(outside) else 0
            back = after + np.flatnonzero(seen[after:].any(axis=1))
            still_out = any(abs(error) > self._band + 1e-9 for error in self.errors.values())
            self.back_s = None if still_out or not len(back) else float(time_s[back[0]].max())


class _GroupResponse:
    """Of the emulated units, or of those that are only read."""

    def __init__(self, nominal_hz: float, expect: Expectations) -> None:
        self.frequency = _Excursion(nominal_hz, expect.recovery_frequency_hz)
        self.voltage = _Excursion(1.0, expect.recovery_voltage_pu)
        self.rocof: float | None = None
        self.sharing: dict[str, float] = {}

    def add(self, block: Block, during: NDArray[np.bool_]) -> None:
        def within(table: Table) -> Table:
            return np.where(during, table, np.nan)

        self.frequency.add(block.time_s, within(block.frequency_hz))
        self.voltage.add(block.time_s, within(block.voltage_pu))
        if not np.isnan(rocof := np.abs(within(block.rocof_hz_per_s))).all():
            self.rocof = max(self.rocof or 0.0, float(np.nanmax(rocof)))
        last_rows = np.flatnonzero(during.all(axis=1))[-8:]
        for key, power in (("p", block.p_pu), ("q", block.q_pu)):
            errors = block.sharing_errors(power[last_rows])
            if len(known := np.flatnonzero(~np.isnan(errors).all(axis=1))):
                self.sharing[key] = float(np.nanmax(errors[known[-1]]))


class _EventResponse:
    def __init__(self, start_s: float) -> None:
        self.start_s = start_s
        self.planned_s: float | None = None
        """Its time in the scenario. None if it came from Python."""
        self.causes: list[Disturbance] = []
        self.groups: dict[bool, _GroupResponse] = {}


class Responses:
    def __init__(self, bench: Bench, expect: Expectations) -> None:
        self._bench, self._expect = bench, expect
        self.events: list[_EventResponse] = []
        """In order of time. One more than `MOST_RESPONSES` is kept, since it ends the one before."""

    def expect(self, disturbance: Disturbance, planned: bool) -> None:
        """Call it before the disturbance happens. Those of one instant have one response."""
        at_s = disturbance.at_s
        place = bisect_left(self.events, at_s - SAME_INSTANT_S, key=_start_of)
        if place == len(self.events) or self.events[place].start_s > at_s + SAME_INSTANT_S:
            self.events.insert(place, _EventResponse(at_s))
        self.events[place].causes.append(disturbance)
        if planned:
            self.events[place].planned_s = at_s
        del self.events[MOST_RESPONSES + 1 :]

    def add(self, block: Block) -> None:
        first_s, last_s = block.span_s
        first = max(bisect_right(self.events, first_s, key=_start_of) - 1, 0)
        for place in range(first, bisect_right(self.events, last_s + SAME_INSTANT_S, key=_start_of)):
            event = self.events[place]
            if block.sampled not in event.groups:
                event.groups[block.sampled] = _GroupResponse(self._bench.base.frequency_hz, self._expect)
            event.groups[block.sampled].add(block, block.during(event.start_s, self._end_s(place)))

    def figures(self, run_s: float) -> list[Response]:
        return [
            self._figures(event, min(self._end_s(place), run_s))
            for place, event in enumerate(self.events[:MOST_RESPONSES])
            if event.start_s <= run_s + SAME_INSTANT_S
        ]

    def _end_s(self, place: int) -> float:
        return self.events[place + 1].start_s if place + 1 < len(self.events) else math.inf

    def _figures(self, event: _EventResponse, end_s: float) -> Response:
        groups = event.groups.values()
        frequency = [group.frequency for group in groups if group.frequency.errors]
        voltage = [group.voltage for group in groups if group.voltage.errors]
        frequency_errors = [error for each in frequency for error in each.errors.values()]
        voltage_errors = [error for each in voltage for error in each.errors.values()]
        return Response(
            at_s=round(event.start_s, 9),
            until_s=round(end_s, 9),
            what=listed([cause.words(self._bench) for cause in event.causes]),
            nadir_hz=min((each.low for each in frequency), default=None),
            peak_hz=max((each.high for each in frequency), default=None),
            rocof_hz_per_s=max((group.rocof for group in groups if group.rocof is not None), default=None),
            recovery_s=_recovery_s(frequency, event.start_s, end_s),
            steady_error_hz=max(frequency_errors, key=abs, default=None),
            sharing_error=max((group.sharing["p"] for group in groups if "p" in group.sharing), default=None),
            voltage_nadir_pu=min((each.low for each in voltage), default=None),
            voltage_peak_pu=max((each.high for each in voltage), default=None),
            voltage_recovery_s=_recovery_s(voltage, event.start_s, end_s),
            voltage_steady_error_pu=max(voltage_errors, key=abs, default=None),
            q_sharing_error=max(
                (group.sharing["q"] for group in groups if "q" in group.sharing), default=None
            ),
        )


def _recovery_s(excursions: list[_Excursion], start_s: float, end_s: float) -> float | None:
    times = [each.back_s for each in excursions if each.back_s is not None]
    if not times or len(times) < len(excursions):
        return None
    taken_s = max(*times, start_s) - start_s
    return round(taken_s, 9) if taken_s <= (1 - _STAYS_FOR) * (end_s - start_s) else None


def response_lines(responses: list[Response]) -> Iterator[str]:
    """The figures of frequency, for a terminal."""
    for each in responses[:_MOST_LINES]:
        if each["nadir_hz"] is not None:
            back = (
                "never recovered"
                if each["recovery_s"] is None
                else f"recovered in {each['recovery_s']:.2f} s"
            )
            yield (
                f"at {each['at_s']:g} s, {each['what']}: {each['nadir_hz']:.3f} to {each['peak_hz']:.3f} Hz, "
                f"{back}, steady error {each['steady_error_hz']:+z.3f} Hz"
            )
    if len(responses) > _MOST_LINES:
        yield f"the report has the responses to {len(responses) - _MOST_LINES} more events"
