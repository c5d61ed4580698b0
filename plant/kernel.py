"""The inner loops of `dynamics`, compiled by numba. Only a `Simulator` imports this, when it is first made.

The last axis of every array is the run, so that each loop over it becomes vector instructions. The loops of
each kind of unit are made here from its equations.
"""

from __future__ import annotations

import hashlib
import inspect
import math
from collections import namedtuple
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from plant.batch import PARAMETERS, NetworkArrays, UnitArrays
from plant.grid import KNEE
from plant.network import DAMPED_PASSES, DAMPING, PLAIN_PASSES, Complex, Real
from plant.units import KINDS, USUAL_KINDS
from plant.units.kind import Emf, Terminal

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TERMS = 11
_CURRENT_SOURCE_X = 1e3
_SINE, _COSINE = (
    np.array([(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(_TERMS))]) for odd in (1, 0)
)
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_MODULES = {inspect.getmodule(function) for kind in KINDS for function in (kind.emf, kind.slope)}


def _inner(function: _Function, counted: bool = False) -> _Function:
    """Unless `counted`, it counts no references to arrays. Counting is slow, and only np.dot needs it."""
    options = {"_nrt": counted, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**_OPTIONS, **options)(function))


def _entry(function: _Function) -> _Function:
    """numba's cache notices changes of this file only, so the function's name gets a digest of the rest."""
    sources = sorted(inspect.getsource(module) for module in _MODULES if module)
    used = [kind.unit.__name__ for kind in KINDS], PARAMETERS, KNEE, DAMPED_PASSES, DAMPING, PLAIN_PASSES
    fields = [each._fields for each in (Emf, Terminal, NetworkArrays, UnitArrays)]
    function.__qualname__ += "_" + hashlib.sha256(repr((sources, used, fields)).encode()).hexdigest()[:16]
    try:
        return cast(_Function, numba.njit(**_OPTIONS, cache=True)(function))
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def _reader(rows: Iterable[int]) -> Any:
    """Reads those rows as a tuple. With a loop over rows, the loop over runs would not vectorise."""
    items = "".join(f"array[{row}, i, run], " for row in rows)
    return _inner(eval(f"lambda array, i, run: ({items})"))


def _loops(first: int, end: int) -> tuple[Any, Any]:
    """The loops that fill one node's EMF and its slope, if it is of one of `KINDS[first:end]`."""
    if first == end:
        return (_inner(lambda *unused: None),) * 2
    (later_emf, later_slope), kind = _loops(first + 1, end), KINDS[first]
    emf, slope, make_state, size = _inner(kind.emf), _inner(kind.slope), kind.state, len(kind.state._fields)
    names = kind.parameters or PARAMETERS[:1]  # numba cannot make an empty named tuple.
    make_parameters: Any = namedtuple(f"{kind.unit.__name__}Parameters", names)  # type: ignore[misc]
    read_parameters, read_state = _reader(map(PARAMETERS.index, names)), _reader(range(size))

    def fill_emf(which: int, i: int, state: Real, parameters: Real, emfs: Real) -> None:
        if which != first:
            later_emf(which, i, state, parameters, emfs)
            return
        for run in range(state.shape[2]):
            unit = make_parameters(*read_parameters(parameters, i, run))
            found = emf(unit, make_state(*read_state(state, i, run)))
            emfs[0, i, run], emfs[1, i, run], emfs[2, i, run] = found

    def fill_slope(which: int, i: int, state: Real, units: UnitArrays, net: NetworkArrays, out: Real) -> None:
        if which != first:
            later_slope(which, i, state, units, net, out)
            return
        parameters, emfs, reactance, reference = (
            units.parameters,
            units.emfs,
            units.internal_x[i],
            units.reference,
        )
        point, currents, j = net.point, net.currents, state.shape[1] + i
        for run in range(state.shape[2]):
            unit = make_parameters(*read_parameters(parameters, i, run))
            a, b = currents[i, run], currents[j, run]
            voltage = complex(point[i, run] + reactance * b, point[j, run] - reactance * a)
            own, frame = Emf(emfs[0, i, run], emfs[1, i, run], emfs[2, i, run]), emfs[1, reference, run]
            at = Terminal(own, voltage, complex(a, b), voltage * complex(a, -b), frame)
            found = slope(unit, make_state(*read_state(state, i, run)), at)
            for row in range(size):
                out[row, i, run] = found[row]

    return _inner(fill_emf), _inner(fill_slope)


for _helper in {each for module in _MODULES for _, each in inspect.getmembers(module, inspect.isfunction)}:
    register_jitable(**_OPTIONS)(_helper)
_usual_emf, _usual_slope = _loops(0, USUAL_KINDS)
_further_emf, _further_slope = _loops(USUAL_KINDS, len(KINDS))


@_inner
def _phasors(state: Real, units: UnitArrays, point: Real, further: bool | None) -> None:
    """By the series of half the angle. They are exact to rounding, and unlike libm they vectorise."""
    count = state.shape[1]
    for i in range(count):
        _usual_emf(units.kinds[i], i, state, units.parameters, units.emfs)
        if further is not None:
            _further_emf(units.kinds[i], i, state, units.parameters, units.emfs)
        angle, e, real, imag = units.emfs[0, i], units.emfs[2, i], point[i], point[count + i]
        for run in range(len(angle)):
            half = 0.5 * angle[run] - math.pi * np.rint(angle[run] * (1 / math.tau))
            square, sine, cosine = half * half, 0.0, 0.0
            for k in range(_TERMS):
                sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
            sine *= half
            real[run], imag[run] = e[run] * (1 - 2 * sine * sine), 2 * e[run] * sine * cosine


@partial(_inner, counted=True)
def _settle(to_loads: Real, loads: Real, enough: float, point: Real, at_loads: Real) -> float:
    """Iterates on the extra currents. Returns the largest change that is left, or 0 if they settle."""
    count = loads.shape[1]
    first = len(point) - 2 * count
    for done in range(PLAIN_PASSES + DAMPED_PASSES):
        np.dot(to_loads, point, at_loads)
        share, moving = 1.0 if done < PLAIN_PASSES else DAMPING, 0
        for i in range(count):
            u_real, u_imag = at_loads[i], at_loads[count + i]
            real, imag = point[first + i], point[first + count + i]
            constant_g, constant_b, linear_g, linear_b = loads[0, i], loads[1, i], loads[2, i], loads[3, i]
            for run in range(len(real)):
                a, b = u_real[run], u_imag[run]
                weight = 1 / max(a * a + b * b, KNEE * KNEE)
                g, s = constant_g[run] * weight + linear_g[run], constant_b[run] * weight + linear_b[run]
                u_real[run], u_imag[run] = g * a - s * b, g * b + s * a
            for run in range(len(real)):
                a, b = u_real[run] - real[run], u_imag[run] - imag[run]
                real[run] += share * a
                imag[run] += share * b
                u_real[run] = a * a + b * b
                moving += a * a + b * b > enough * enough
        if not moving:
            return 0.0
    left = 0.0
    for i in range(count):
        for run in range(point.shape[1]):
            left = max(left, at_loads[i, run])
    return math.sqrt(left)


@_inner
def _slopes(state: Real, units: UnitArrays, network: NetworkArrays, out: Real, further: bool | None) -> None:
    for i in range(state.shape[1]):
        _usual_slope(units.kinds[i], i, state, units, network, out)
        if further is not None:
            _further_slope(units.kinds[i], i, state, units, network, out)


@_inner
def _measure(units: UnitArrays, point: Real, currents: Real, terminal: Real, power: Complex) -> None:
    emfs, reference, count, (inverters, runs) = units.emfs, units.reference, len(units.kinds), power.shape
    for i in range(inverters):
        e_real, e_imag, i_real, i_imag = point[i], point[count + i], currents[i], currents[count + i]
        angle, omega, v, out = terminal[0, i], terminal[1, i], terminal[2, i], power[i]
        own_omega, e, reactance = emfs[1, i], emfs[2, i], units.internal_x[i]
        for run in range(runs):
            angle[run], omega[run], v[run] = 0.0, own_omega[run], e[run]
        for run in range(runs):
            a, b = i_real[run], i_imag[run]
            q = e_imag[run] * a - e_real[run] * b - reactance * (a * a + b * b)
            out[run] = complex(e_real[run] * a + e_imag[run] * b, q)
        if reactance:
            for run in range(runs):
                a, b = e_real[run] + reactance * i_imag[run], e_imag[run] - reactance * i_real[run]
                v[run] = math.sqrt(a * a + b * b)
                angle[run] = math.atan2(b * e_real[run] - a * e_imag[run], a * e_real[run] + b * e_imag[run])
    for turn in range(inverters):
        i = (reference + 1 + turn) % inverters  # The reference comes last, since the others need its drop.
        angle, drop, source = terminal[0, i], terminal[0, reference], emfs[0, i]
        for run in range(runs):
            angle[run] = source[run] + (angle[run] - drop[run])
        # A current source's EMF may stand opposite its terminal, where the drop jumps by a whole turn.
        if max(units.internal_x[i], units.internal_x[reference]) > _CURRENT_SOURCE_X:
            for run in range(runs):
                angle[run] -= math.tau * np.rint((angle[run] - emfs[0, reference, run]) * (1 / math.tau))
        if units.kinds[
            reference
        ]:  # Only under plain droop does the reference's EMF stay at angle 0 by itself.
            for run in range(runs):
                angle[run] -= emfs[0, reference, run]


@_inner
def _widen(terminal: Real, power: Complex, extremes: Real) -> None:
    """Where the plant gives no number, neither does `extremes`."""
    units, runs = power.shape
    for i in range(units):
        for row in range(3):
            now, lowest, highest = terminal[row, i], extremes[row, i], extremes[3 + row, i]
            for run in range(runs):
                value, least, most = now[run], lowest[run], highest[run]
                lowest[run], highest[run] = least if least < value else value, most if most > value else value
        flow, v, current = power[i], terminal[2, i], extremes[6, i]
        for run in range(runs):
            p, q = flow[run].real, flow[run].imag
            amperes, most = math.sqrt((p * p + q * q) / (v[run] * v[run])), current[run]
            current[run] = most if most > amperes else amperes
        most_p, most_q = extremes[7, i], extremes[8, i]
        for run in range(runs):
            p, q = abs(flow[run].real), abs(flow[run].imag)
            most_p[run], most_q[run] = max(most_p[run], p), max(most_q[run], q)
        for run in range(runs if len(extremes) > 9 else 0):
            p, q = flow[run].real, flow[run].imag
            extremes[9, i, run], extremes[10, i, run] = (
                min(extremes[9, i, run], p),
                min(extremes[10, i, run], q),
            )
            extremes[11, i, run], extremes[12, i, run] = (
                max(extremes[11, i, run], p),
                max(extremes[12, i, run], q),
            )


@_inner
def _add(out: Real, base: Real, factor: float, change: Real) -> None:
    to, start, by = out.reshape(out.size), base.reshape(out.size), change.reshape(out.size)
    for k in range(len(to)):
        to[k] = start[k] + factor * by[k]


@_inner
def _gather(out: Real, factor: float, change: Real) -> None:
    to, by = out.reshape(out.size), change.reshape(out.size)
    for k in range(len(to)):
        to[k] += factor * by[k]


@_entry
def integrate(
    steps: int,
    h: float,
    enough: float,
    state: Real,
    units: UnitArrays,
    network: NetworkArrays,
    terminals: Real,
    powers: Complex,
    extremes: Real,
    further: bool | None,
) -> float:
    """Takes Runge-Kutta steps from a solved network. With no steps it solves that, and its slope is work[0].

    It fills `terminals` and `powers`, which have a row for each step, or one row for the last step alone.
    It widens `extremes` unless that is empty.
    With `further` None it is compiled for the usual kinds of unit alone, which takes half the time.
    Returns the largest load current that was left unsettled.
    """
    slope, stage, total, unsettled = units.work[0], units.work[1], units.work[2], 0.0
    to_currents, to_loads, loads, point, currents, at_loads = network
    extra, started = point[len(currents) :], at_loads[1]
    for step in range(max(steps, 1)):
        for part in range(0 if steps else 3, 4):
            if steps:
                _slopes(stage if part else state, units, network, slope, further)
                if part == 0:
                    _add(total, state, h / 6, slope)
                    _add(started, extra, 0.0, extra)
                elif part < 3:
                    _gather(total, h / 3, slope)
                if part == 2:  # The loads will move as far in the second half of the step as in the first.
                    _gather(started, -1.0, extra)
                    _gather(extra, -1.0, started)
                if part < 3:
                    _add(stage, state, h if part == 2 else h / 2, slope)
                else:
                    _add(state, total, h / 6, slope)
            _phasors(stage if part < 3 else state, units, point, further)
            if len(extra):
                unsettled = max(unsettled, _settle(to_loads, loads, enough, point, at_loads[0]))
            np.dot(to_currents, point, currents)
        row = min(step, len(powers) - 1)
        terminal, power = terminals[row], powers[row]
        _measure(units, point, currents, terminal, power)
        if len(extremes):
            _widen(terminal, power, extremes)
    if not steps:
        _slopes(state, units, network, slope, further)
    return unsettled
