"""Whether a bench is stable at rest once its inductors are counted. No certificate is given if it is not.

Every proof takes line currents as instant, so none can see this. It is computed, and never called proven.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from filter import Claims
from plant.grid import Grid, GridError, Inverter
from plant.inductors import USUAL_R_PER_X, InductorModel
from plant.units.genset import isochronous_tie
from synthesis.problem import Problem

WANTED_MARGIN = 3.0
"""A bench that is unstable at this many times its droop gains draws a warning."""
_UNCHECKED = 'model.lines is "static", so it was not checked that the inductors leave the bench stable'
_MOST_FOR_DETAIL = 32
"""With more inverters, the margin is found more coarsely and no other cure than less droop is tried."""
_INSTANT_HZ = 1e6
"""With the same reactances at this frequency, the inductances are negligible."""
_LEAST_FACTOR, _MOST_NAMED = 0.01, 6


@dataclass(frozen=True)
class Stability:
    refusal: str | None = None
    warning: str | None = None


def stability(problem: Problem) -> Stability:
    if problem.static_lines:
        return Stability(warning=_UNCHECKED)
    return _stability(problem.grid, problem.nominal_hz)


def qualified(problem: Problem, claims: Claims) -> Claims:
    """Where the check was overruled, every claim says so."""
    if not problem.static_lines:
        return claims
    proven, guarded = (
        tuple(f"With static lines: {x}" for x in part) for part in (claims.proven, claims.guarded)
    )
    return Claims(proven, guarded, (f"Line currents are instant: {_UNCHECKED}.", *claims.assumes))


@lru_cache(maxsize=64)
def _stability(grid: Grid, nominal_hz: float) -> Stability:
    if tie := isochronous_tie(grid):  # One eigenvalue is then 0, and rounding would decide.
        return Stability(refusal=tie)
    try:
        model = InductorModel(grid, nominal_hz)
    except GridError:  # Every checker refuses a grid with no rest, and with no forming unit none swings.
        return Stability()
    if not model.stable():
        return Stability(refusal=_refusal(grid, nominal_hz, model))
    if model.stable(WANTED_MARGIN, WANTED_MARGIN):
        return Stability()
    within = 1.02 if len(grid.inverters) <= _MOST_FOR_DETAIL else 1.15
    factor = math.floor(10 * model.boundary(1, WANTED_MARGIN, within=within)) / 10
    return Stability(
        warning=f"with its inductors, the bench is stable only up to {factor:.1f} times its droop gains "
        "(computed, not proven). Inner control loops lower that further, so real inverters may oscillate"
    )


def _refusal(grid: Grid, nominal_hz: float, model: InductorModel) -> str:
    mode = model.least_damped()
    names = sorted(mode.inverters[:_MOST_NAMED], key=grid.index)
    if more := len(mode.inverters) - len(names):
        names.append(f"{more} more")
    who = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    by_inductors = InductorModel(grid, _INSTANT_HZ).stable()
    words = (
        f"{'its inductors make the bench' if by_inductors else 'the bench is'} unstable at rest (computed "
        f"from eigenvalues): a swing of {who} at {mode.omega / math.tau:.3g} Hz ({mode.omega:.0f} rad/s) "
        f"grows at a rate of {mode.growth:.3g} a second, and no filter of set-points can stop that."
    )
    if cures := list(_cures(grid, nominal_hz, model, mode.inverters)):
        words += f" It is stable with any one of: {'; '.join(cures)}."
    if any(unit.name in mode.inverters and not unit.coupling.real for unit in grid.inverters):
        words += f" A coupling with no stated resistance was given R/X = 1/{1 / USUAL_R_PER_X:.0f}."
    if by_inductors:
        words += ' If the inverters damp this swing themselves, [model] lines = "static" overrules the check.'
    return words


def _cures(grid: Grid, nominal_hz: float, model: InductorModel, names: tuple[str, ...]) -> Iterator[str]:
    """Changes after which the eigenvalues are all stable."""
    factor = 0.5
    while factor > _LEAST_FACTOR and not model.stable(factor, factor):
        factor /= 2
    if factor > _LEAST_FACTOR:
        share = math.floor(100 * model.boundary(factor, 2 * factor, within=1.05))
        yield f"all droop gains at {share}% of what they are"
    if len(grid.inverters) > _MOST_FOR_DETAIL:
        return
    for key in ("tau_s", "coupling_r", "coupling_x"):
        for times in (2, 4, 8):
            units = tuple(_scaled(x, key, times) if x.name in names else x for x in grid.inverters)
            try:
                stable = InductorModel(replace(grid, inverters=units), nominal_hz).stable()
            except GridError:
                break
            if stable:
                yield f"{times} times their {key}"
                break


def _scaled(unit: Inverter, key: str, times: float) -> Inverter:
    if key == "tau_s":
        return replace(unit, tau=unit.tau * times)
    r, x = unit.coupling.real, unit.coupling.imag
    return replace(unit, coupling=complex(r * times, x) if key == "coupling_r" else complex(r, x * times))
