"""Holds what was measured against the bench, and finds which filter the measured link supports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import tomlkit

from hil.bench.bench import Bench
from hil.commission.findings import Findings
from hil.commission.fit import Estimate
from plant.grid import GridError, Inverter
from synthesis.find import Certified, certify
from synthesis.problem import NoCertificate, Problem
from synthesis.work import Work

PARAMETERS = {"droop_p": "droop_p", "droop_q": "droop_q", "tau_s": "tau", "internal_x_pu": "internal_x"}
"""From the bench file's key to the name in `Inverter`."""
_TOLERANCES = {"droop_p": "droop", "droop_q": "droop", "tau_s": "tau"}
_WORTH_KEEPING = 1.05
"""A bench's value stands if it needs at most this many times the tolerance that the measured one would."""
_SPARE_CYCLE = 1.5
"""A period should be this many times a read and a write."""


@dataclass
class Corrections:
    """The bench file's keys that should change, table by table."""

    link: dict[str, float] = field(default_factory=dict)
    tolerance: dict[str, float] = field(default_factory=dict)
    inverters: dict[str, dict[str, float | str]] = field(default_factory=dict)

    def toml(self) -> str:
        inverters = [{"name": name, **keys} for name, keys in self.inverters.items()]
        tables: dict[str, Any] = {"link": self.link, "tolerance": self.tolerance, "inverter": inverters}
        return tomlkit.dumps({name: table for name, table in tables.items() if table})

    def applied(self, problem: Problem) -> Problem:
        grid = problem.grid
        for name, keys in self.inverters.items():
            values: dict[str, Any] = {PARAMETERS[key]: keys[key] for key in keys.keys() & PARAMETERS.keys()}
            if "set_point" in keys:
                values["direct"] = keys["set_point"] == "direct"
            grid = grid.with_inverter(replace(grid.inverters[grid.index(name)], **values))
        link = replace(
            problem.link,
            period=self.link.get("period_s", problem.link.period),
            delay=self.link.get("delay_s", problem.link.delay),
            revert=self.link.get("revert_s", problem.link.revert),
        )
        return replace(problem, grid=grid, link=link, tolerance=replace(problem.tolerance, **self.tolerance))


def set_point_word(direct: bool) -> str:
    return "direct" if direct else "filtered"


def corrections(bench: Bench, found: Sequence[Findings]) -> Corrections:
    """The corrected values and tolerances cover all that the measurements leave open.

    A bench's value stands if they already do, or if the measurement is too rough to improve on it.
    """
    problem, changes = bench.problem, Corrections(link=_link(bench, found))
    for each in found:
        unit: Inverter = problem.grid.inverters[problem.grid.index(each.name)]
        keys: dict[str, float | str] = {}
        for key, kind in _TOLERANCES.items():
            measured: Estimate | None = getattr(each, key)
            if measured is None:
                continue
            value, allowed = getattr(unit, PARAMETERS[key]), getattr(problem.tolerance, kind)
            if _needed(measured, value) > max(allowed, _WORTH_KEEPING * _needed(measured, measured.value)):
                value = keys[key] = float(f"{measured.value:.4g}")
            if (needed := _needed(measured, value)) > changes.tolerance.get(kind, allowed):
                changes.tolerance[kind] = math.ceil(needed * 100) / 100
        if each.internal_x_pu is not None and each.other_reactance:
            keys["internal_x_pu"] = float(f"{each.internal_x_pu.value:.3g}")
        if each.direct not in (None, unit.direct):
            keys["set_point"] = set_point_word(not unit.direct)
        if each.var_flipped:
            keys["var_sign"] = -bench.devices[each.name].var_sign
        if keys:
            changes.inverters[each.name] = keys
    return changes


def _needed(measured: Estimate, value: float) -> float:
    """The tolerance with which `value` covers the measurement's interval."""
    return (abs(measured.value - value) + measured.doubt) / value


def _link(bench: Bench, found: Sequence[Findings]) -> dict[str, float]:
    link, keys = bench.problem.link, {}
    delays = [
        (each.longest_delay_s, each.delay_s.doubt)
        for each in found
        if each.delay_s and each.longest_delay_s is not None
    ]
    if delays:
        enough = max(longest + doubt for longest, doubt in delays)
        too_short = any(longest - doubt > link.delay for longest, doubt in delays)
        # The delay is shared, so only a measurement of every inverter can shorten it.
        all_known = len(delays) == sum(unit.connected for unit in bench.problem.grid.inverters)
        if too_short or (all_known and 2 * enough < link.delay):
            keys["delay_s"] = _rounded_up(enough)
    cycle = max((each.cycle_s for each in found), default=0.0)
    if cycle > link.period:
        keys["period_s"] = period = _rounded_up(_SPARE_CYCLE * cycle)
        if 3 * period > link.revert:
            keys["revert_s"] = math.ceil(3 * period)
    return keys


def _rounded_up(seconds: float) -> float:
    digits = min(2 - math.floor(math.log10(seconds)), 3)
    return round(math.ceil(seconds * 10.0**digits) / 10.0**digits, digits)


def supported(problem: Problem, work: Work) -> Certified | str:
    """What `auto` would give hardware on the corrected bench, or why there is nothing."""
    try:
        return certify(problem, "auto", work, emulated=False)
    except (NoCertificate, GridError) as error:
        return str(error)
