"""Judges the limits that only some units have: a battery's range of charge, and a genset's minimum load."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from hil.agent.limits import ROUNDING_PU, charge_range, minimum_load
from hil.bench.bench import Bench
from hil.verdict.trace import Trace


def unit_limits(bench: Bench, traces: Mapping[str, Trace]) -> Iterator[tuple[str, tuple[bool, str] | str]]:
    """Each check's name, with whether it passed and the detail, or with why it cannot be judged."""
    kilo = bench.base.power_va / 1e3
    for name, trace in traces.items():
        if (least := minimum_load(trace.unit)) is not None:
            if trace.power:
                detail = f"P reached {trace.power.low * kilo:.4g} kW at {name}"
                detail += f", against a minimum load of {least * kilo:g} kW"
                yield f"minimum load of {name}", (trace.power.low >= least - ROUNDING_PU, detail)
            elif trace.unit.connected:
                yield f"minimum load of {name}", "it was never seen running"
        if band := charge_range(trace.unit):
            yield f"state of charge of {name}", _charge(name, band, trace)


def _charge(name: str, band: tuple[float, float], trace: Trace) -> tuple[bool, str] | str:
    if not trace.charge:
        return "its device reports no state of charge. Name that register in its map, or remove energy_kwh"
    low, high = trace.charge.low, trace.charge.high
    margin, value, edge = min((low - band[0], low, band[0]), (band[1] - high, high, band[1]))
    if margin >= -ROUNDING_PU and trace.charge_unread:
        return f"{trace.charge_unread} of its readings had no state of charge"
    return margin >= -ROUNDING_PU, f"the state of charge reached {value:.2f}% at {name}, against {edge:g}%"
