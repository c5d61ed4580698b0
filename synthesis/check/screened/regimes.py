"""The smooth grids from which the judge takes its aim. Histories are always replayed on the true grid.

A dead band or a limiter gives a grid one linear model while it is idle, and another while it acts. A history
that is the worst for one may be harmless in the other, so each is aimed at.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from plant.grid import Grid, GridError, Inverter
from plant.powerflow import equilibrium
from plant.units.following import FollowingInverter, VoltVar
from plant.units.regfm import RegfmInverter

_PAST_LIMITER = 0.02
"""A limiter is made to act by a limit that is this share of rating below the output at rest."""
_FAR = 1e3


def idle(grid: Grid) -> Grid:
    """With no curve and no limiter. A following inverter has no cap, and its output at rest as Pset."""
    return replace(grid, inverters=tuple(map(_idle, grid.inverters)))


def acting(grid: Grid) -> Iterator[Grid]:
    """With all curves at their steepest; and with each limiter of P or Q acting alone, if that can rest."""
    if not any(unit.has_curves for unit in grid.inverters):
        return
    base = idle(grid)
    rest, steep = equilibrium(base), base
    for index, (unit, plain) in enumerate(zip(grid.inverters, base.inverters, strict=True)):
        if isinstance(unit, FollowingInverter) and isinstance(plain, FollowingInverter):
            volt_var = unit.volt_var and _steepest(unit.volt_var, float(rest.v[index]))
            freq_watt = unit.freq_watt and replace(unit.freq_watt, dead_band=0.0)
            steep = steep.with_inverter(replace(plain, volt_var=volt_var, freq_watt=freq_watt))
        elif isinstance(unit, RegfmInverter) and unit.limiter:
            p, q = (float(x[index]) - _PAST_LIMITER * unit.rating for x in (rest.p, rest.q))
            for most_p, most_q in ((p, _FAR), (_FAR, q)):
                held = replace(unit, p_lowest=-_FAR, p_limit=most_p, q_lowest=-_FAR, q_limit=most_q)
                if _can_rest(limited := base.with_inverter(held)):
                    yield limited
    if steep != base:
        yield steep


def _idle(unit: Inverter) -> Inverter:
    if isinstance(unit, FollowingInverter):
        p_set = unit.droop_equivalent().p_set
        return replace(unit, p_set=p_set, available=None, volt_var=None, freq_watt=None)
    return replace(unit, limiter=None) if isinstance(unit, RegfmInverter) else unit


def _steepest(curve: VoltVar, v: float) -> VoltVar:
    """A straight line through no Q at this voltage."""
    points = pairwise(zip(curve.voltages, curve.powers, strict=True))
    slope = min((q2 - q1) / (v2 - v1) for (v1, q1), (v2, q2) in points if v2 > v1)
    offsets = (-0.3, -0.1, 0.1, 0.3)
    return VoltVar(tuple(v + x for x in offsets), tuple(slope * x for x in offsets), curve.response)


def _can_rest(grid: Grid) -> bool:
    """Not if no other unit can take over what the limiter holds back."""
    try:
        equilibrium(grid)
    except GridError:
        return False
    return True
