"""Finds by simulation the widest angle at which a switch may close. The result proves nothing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hil.agent.limits import breaches
from hil.runs.switch_simulation import SetPoints, Switching, just_switched, with_set_points
from plant.dynamics import Simulator
from plant.grid import Grid, GridError
from plant.units.genset import Genset

_NARROWEST_DEG = 1.0
_MARGIN = 0.05
"""Of the current limit, and of a genset's rating above its minimum load."""
_SPAN_S = 3.0


def bearable_angle_deg(switching: Switching, set_points: SetPoints, widest_deg: float) -> float:
    """Halves the angle until closing at it, with either sign, breaks no limit as the grid stands now."""
    before, after = (with_set_points(grid, set_points) for grid in (switching.before, switching.after))
    commanded, degrees = replace(switching, before=before, after=after), widest_deg
    while degrees > _NARROWEST_DEG and not all(_bears(commanded, math.radians(x * degrees)) for x in (1, -1)):
        degrees /= 2
    return degrees


def _bears(switching: Switching, angle: float) -> bool:
    try:
        plant = _just_closed(switching.before, switching.after, angle)
    except GridError:
        return False
    extremes = plant.watch(signed=True)
    plant.advance(plant.time + _SPAN_S)
    for index, unit in enumerate(switching.after.inverters):
        low_angle, low_omega, low_v, high_angle, high_omega, high_v, current = extremes[:7, index, 0].tolist()
        share = current / unit.rating / (1 - _MARGIN)
        for v, omega in ((low_v, low_omega), (high_v, high_omega)) if unit.connected else ():
            if not math.isfinite(v + omega + share) or list(
                breaches(switching.bench, unit.name, v, omega, share, max(-low_angle, high_angle))
            ):
                return False
        least = unit.p_limits[0] + _MARGIN * unit.rating if isinstance(unit, Genset) else -math.inf
        if unit.connected and extremes[9, index, 0] < least:
            return False
    return True


def _just_closed(before: Grid, after: Grid, angle: float) -> Simulator:
    plant = just_switched(before, after, _SPAN_S)
    for index, (old, new) in enumerate(zip(before.sources, after.sources, strict=True)):
        if new.connected and not old.connected:
            plant.source_state[0, index] += angle
    for was, line in zip(before.lines, after.lines, strict=True):
        if line.closed and not was.closed and line.start not in (side := before.phase_shifts(line.end)):
            plant.state[0, np.isin([unit.bus for unit in before.inverters], list(side))] += angle
            plant.source_state[0, np.isin([source.bus for source in before.sources], list(side))] += angle
    plant.refresh()
    return plant
