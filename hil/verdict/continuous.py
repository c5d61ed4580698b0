"""An inverter's continuous levels, as the timed limits by which a run is judged."""

from __future__ import annotations

from collections.abc import Iterator

from hil.bench.bench import Bench
from hil.scenario.scenario import Side, TimedLimit

CONTINUOUS = "continuous limit"
_SIDES: tuple[Side, Side] = ("below", "above")


def continuous_limits(bench: Bench, name: str) -> Iterator[TimedLimit]:
    """A level that equals the peak limit is left out, since that is judged at every instant."""
    peak = bench.problem.limits.of(name)
    if (levels := peak.continuous) is None:
        return
    for end, side in enumerate(_SIDES):
        if levels.voltage[end] != peak.voltage[end]:
            yield TimedLimit("voltage_pu", side, levels.voltage[end], levels.longest, CONTINUOUS)
        if levels.omega[end] != peak.omega[end]:
            hertz = round(bench.hertz(levels.omega[end]), 9)
            yield TimedLimit("frequency_hz", side, hertz, levels.longest, CONTINUOUS)
    if levels.current != peak.current:
        yield TimedLimit("current_pu", "above", levels.current, levels.longest, CONTINUOUS)
