"""Compares what was measured with the bench, and proposes corrections."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import tomlkit

from hil.bench.bench import Bench
from hil.commission.findings import InverterFindings
from hil.commission.fit import Estimate
from hil.commission.key_units import KeyUnit, key_units
from hil.devices.set_point_error import largest_error, two_digits_up
from plant.grid import Inverter
from plant.units.regfm import STANDARD_LOOP, VoltageLoop, voltage_loop_of, with_voltage_loop
from synthesis.problem import Problem

PARAMETERS = {"droop_p": "droop_p", "droop_q": "droop_q", "tau_s": "tau", "internal_x_pu": "internal_x"}
"""From the bench file's key to the name in `Inverter`."""
TOLERANCES = {"droop_p": "droop", "droop_q": "droop", "tau_s": "tau"}
"""From a key to the tolerance that covers its error."""
_WORTH_KEEPING = 1.05
"""A bench's value stands if it needs at most this many times the tolerance that the measured one would."""
_CLEARLY_OUTSIDE = 2.0
"""In half-widths of the 95% interval. At 1, one value in twenty of a true bench would be said to differ."""
_SPARE_CYCLE = 1.5
"""A period should be this many times a read and a write."""
_LEAST_KI_ERROR = 0.05
"""A voltage loop's gain differs only by more than this share."""

Value = float | str | VoltageLoop | None
"""Of an inverter's key. None means that the key is to be removed."""
Agreement = Literal["confirmed", "consistent", "unclear", "not measured", "differs"]
"""A value is confirmed if its tolerance covers the whole interval. It is consistent if it lies in
that interval, or the measurement lies in its tolerance; and unclear if it misses both only narrowly."""


@dataclass
class Corrections:
    """The bench file's keys that should change, table by table."""

    link: dict[str, float] = field(default_factory=dict)
    tolerance: dict[str, float] = field(default_factory=dict)
    inverters: dict[str, dict[str, Value]] = field(default_factory=dict)
    """In per unit."""
    spelt: dict[str, dict[str, Value]] = field(default_factory=dict)
    """The same, in the keys and units that the bench uses."""

    def toml(self) -> str:
        inverters = tomlkit.aot()
        for name, keys in self.spelt.items():
            table = tomlkit.table().add("name", name)
            for key, value in keys.items():
                if value is None:
                    table.add(tomlkit.comment(f"Remove its key {key}."))
                else:
                    table.add(key, _loop_keys(value) if isinstance(value, VoltageLoop) else value)
            inverters.append(table)
        tables: dict[str, Any] = {"link": self.link, "tolerance": self.tolerance, "inverter": inverters}
        return tomlkit.dumps({name: table for name, table in tables.items() if table})

    def applied(self, problem: Problem) -> Problem:
        grid = problem.grid
        for name, keys in self.inverters.items():
            values: dict[str, Any] = {PARAMETERS[key]: keys[key] for key in keys.keys() & PARAMETERS.keys()}
            if "set_point" in keys:
                values["direct"] = keys["set_point"] == "direct"
            unit = replace(grid.inverters[grid.index(name)], **values)
            if "voltage_loop" in keys:
                loop = keys["voltage_loop"]
                unit = with_voltage_loop(unit, loop if isinstance(loop, VoltageLoop) else None)
            grid = grid.with_inverter(unit)
        link = replace(
            problem.link,
            period=self.link.get("period_s", problem.link.period),
            delay=self.link.get("delay_s", problem.link.delay),
            revert=self.link.get("revert_s", problem.link.revert),
        )
        return replace(problem, grid=grid, link=link, tolerance=replace(problem.tolerance, **self.tolerance))


def set_point_word(direct: bool) -> str:
    return "direct" if direct else "filtered"


def agreement(problem: Problem, found: InverterFindings, key: str) -> Agreement | None:
    """Of the bench's value for a droop gain or τ. None if that was not identified."""
    measured: Estimate | None = getattr(found, key)
    if measured is None:
        return "not measured" if key == "tau_s" and found.tau_unseen else None
    value = getattr(problem.grid.inverters[problem.grid.index(found.name)], PARAMETERS[key])
    allowed = getattr(problem.tolerance, TOLERANCES[key]) * value
    if key == "tau_s" and found.tau_unseen:
        return "differs" if value - allowed > measured.value + measured.uncertainty else "not measured"
    distance = abs(measured.value - value)
    if distance + measured.uncertainty <= allowed:
        return "confirmed"
    if distance <= max(allowed, measured.uncertainty):
        return "consistent"
    return "differs" if distance > _CLEARLY_OUTSIDE * measured.uncertainty else "unclear"


def is_delay_too_long(found: InverterFindings, stated_s: float) -> bool:
    """Clearly so. A reading of registers that are refreshed seldom has an age that is only roughly known."""
    if found.delay_s is None or found.longest_delay_s is None:
        return False
    return (
        found.longest_delay_s - _CLEARLY_OUTSIDE * found.delay_s.uncertainty - found.refresh_s / 2 > stated_s
    )


def corrections(bench: Bench, found: Sequence[InverterFindings], *, cautious: bool = False) -> Corrections:
    """Changes only the values that differ, and widens the tolerances to cover their new intervals.

    With `cautious`, no value is taken on the bench's word: the tolerances cover every measurement's interval.
    """
    problem, changes = bench.problem, Corrections(link=_link(bench, found, cautious))
    for each in found:
        unit: Inverter = problem.grid.inverters[problem.grid.index(each.name)]
        keys: dict[str, Value] = {}
        units = key_units(bench, each.name)
        for key, kind in TOLERANCES.items():
            result = agreement(problem, each, key)
            measured: Estimate | None = getattr(each, key)
            if measured is None or result == "confirmed" or (result != "differs" and not cautious):
                continue
            value, allowed = getattr(unit, PARAMETERS[key]), getattr(problem.tolerance, kind)
            is_better = _needed(measured, value) > _WORTH_KEEPING * _needed(measured, measured.value)
            if result == "differs" or is_better:
                value = keys[key] = _rounded(measured.value, units.get(key), 4)
            if (needed := _needed(measured, value)) > changes.tolerance.get(kind, allowed) + 1e-9:
                changes.tolerance[kind] = math.ceil(needed * 100 - 1e-9) / 100
        # A lag that was not identified can pass for a reactance.
        if each.internal_x_pu and each.other_reactance and agreement(problem, each, "tau_s"):
            keys["internal_x_pu"] = _rounded(each.internal_x_pu.value, units["internal_x_pu"], 3)
        # Where the link hides the kind of set-point, the bench's stands, unless the bench's τ is ruled out.
        is_shown = not each.direct_assumed or agreement(problem, each, "tau_s") == "differs"
        if each.direct not in (None, unit.direct) and is_shown:
            keys["set_point"] = set_point_word(not unit.direct)
        loop = _voltage_loop(each, voltage_loop_of(unit))
        if loop != voltage_loop_of(unit) and (loop is None or keys.get("internal_x_pu", unit.internal_x)):
            keys["voltage_loop"] = loop
        if each.var_flipped:
            keys["var_sign"] = -bench.devices[each.name].var_sign
        if keys:
            changes.inverters[each.name] = keys
            changes.spelt[each.name] = dict(_spelt(key, value, units.get(key)) for key, value in keys.items())
    needed = _set_point_error(problem, changes.applied(problem), found)
    if needed > problem.tolerance.set_point * (1 + 1e-9):
        changes.tolerance["set_point"] = two_digits_up(needed)
    return changes


def _voltage_loop(found: InverterFindings, stated: VoltageLoop | None) -> VoltageLoop | None:
    """The bench's stands unless the steps rule it out, and then the standard's does."""
    if not found.voltage_loop:
        return stated if found.voltage_loop is None else None
    loop, ki = stated or STANDARD_LOOP, found.loop_ki
    if ki is None:
        return stated
    if abs(ki.value - loop.ki) > max(_CLEARLY_OUTSIDE * ki.uncertainty, _LEAST_KI_ERROR * loop.ki):
        return replace(loop, ki=_rounded(ki.value, None, 3))
    return loop


def _loop_keys(loop: VoltageLoop) -> object:
    if loop == STANDARD_LOOP:
        return "regfm-a1"
    table = tomlkit.inline_table()
    table.update(kp=loop.kp, ki=loop.ki, highest_emf_pu=loop.highest_emf)
    return table


def _rounded(per_unit: float, key_unit: KeyUnit | None, digits: int) -> float:
    """To a round number in the bench's unit."""
    scale = key_unit.scale if key_unit else 1.0
    return float(f"{per_unit * scale:.{digits}g}") / scale


def _spelt(key: str, value: Value, key_unit: KeyUnit | None) -> tuple[str, Value]:
    if key_unit is None or not isinstance(value, float):
        return key, value
    return key_unit.key, float(f"{value * key_unit.scale:.6g}")


def _set_point_error(stated: Problem, corrected: Problem, found: Sequence[InverterFindings]) -> float:
    """What arming will ask of `tolerance.set_point`. A step of hertz or volts is more power at less droop."""
    errors = [0.0]
    for each in found:
        old, new = (problem.grid.inverters[problem.grid.index(each.name)] for problem in (stated, corrected))
        ratios = (old.droop_p / new.droop_p, old.droop_q / new.droop_q) if each.takes_vf else (1.0, 1.0)
        for step, ratio, ends in zip(each.set_point_steps, ratios, (new.p_range, new.q_range), strict=True):
            error = largest_error(step * ratio, max(map(abs, ends)), corrected.tolerance.droop, each.takes_vf)
            errors.append(error / new.rating)
    return max(errors)


def _needed(measured: Estimate, value: float) -> float:
    """The tolerance with which `value` covers the measurement's interval."""
    return (abs(measured.value - value) + measured.uncertainty) / value


def _link(bench: Bench, found: Sequence[InverterFindings], cautious: bool) -> dict[str, float]:
    link, keys = bench.problem.link, {}
    delays = [
        (each.longest_delay_s, each.delay_s.uncertainty)
        for each in found
        if each.delay_s and each.longest_delay_s is not None
    ]
    if delays:
        enough = max(longest + uncertainty for longest, uncertainty in delays)
        too_short = any(is_delay_too_long(each, link.delay) for each in found)
        too_short |= cautious and any(longest > link.delay for longest, _ in delays)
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
