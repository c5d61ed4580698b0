"""The inner loops of `dynamics`, compiled by numba. Only a `Simulator` imports this, when it is first made.

The last axis of every array is the run, so that each loop over it becomes vector instructions. Nodes are the
inverters followed by the grid's sources. Complex values are stacked, all real parts before all imaginary:

    point      the nodes' voltages, then the loads' extra currents (see `network`)
    currents   to_currents · point
    at_loads   to_loads · point

numba's cache notices changes of this file only. Touch it after changing a constant that it imports.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from plant.grid import KNEE
from plant.network import DAMPED_PASSES, DAMPING, PLAIN_PASSES, Complex, Real

_Function = TypeVar("_Function", bound=Callable[..., Any])

AT_ONCE_OMEGA, AT_ONCE_E, P_SET, Q_SET, GAIN_P, GAIN_Q, RATE, V0 = ROWS = range(8)
"""The rows of `nodes`."""
_TERMS = 11
_SINE, _COSINE = (
    np.array([(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(_TERMS))]) for odd in (1, 0)
)
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def _inner(function: _Function) -> _Function:
    return cast(_Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def _entry(function: _Function) -> _Function:
    try:
        return cast(_Function, numba.njit(**_OPTIONS, cache=True)(function))
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


@_inner
def _phasors(state: Real, nodes: Real, point: Real) -> None:
    """By the series of half the angle. They are exact to rounding, and unlike libm they vectorise."""
    count = state.shape[1]
    for i in range(count):
        angle, y, at_once, real, imag = (
            state[0, i],
            state[2, i],
            nodes[AT_ONCE_E, i],
            point[i],
            point[count + i],
        )
        for run in range(len(angle)):
            half = 0.5 * angle[run] - math.pi * np.rint(angle[run] * (1 / math.tau))
            square, sine, cosine = half * half, 0.0, 0.0
            for k in range(_TERMS):
                sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
            sine *= half
            e = y[run] + at_once[run]
            real[run], imag[run] = e * (1 - 2 * sine * sine), 2 * e * sine * cosine


@_inner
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
def _slope(
    state: Real, nodes: Real, internal: Real, reference: int, point: Real, currents: Real, slope: Real
) -> None:
    """In terms of ω and e, a direct inverter's x and y have the slopes of a filtered one."""
    count, runs = state.shape[1:]
    frame, frame_at_once = state[1, reference], nodes[AT_ONCE_OMEGA, reference]
    for i in range(count):
        e_real, e_imag, i_real, i_imag = point[i], point[count + i], currents[i], currents[count + i]
        x, at_once, rate, turn, out = (
            state[1, i],
            nodes[AT_ONCE_OMEGA, i],
            nodes[RATE, i],
            slope[0, i],
            slope[1, i],
        )
        gain, wanted = nodes[GAIN_P, i], nodes[P_SET, i]
        for run in range(runs):
            turn[run] = (x[run] + at_once[run]) - (frame[run] + frame_at_once[run])
        for run in range(runs):
            p = e_real[run] * i_real[run] + e_imag[run] * i_imag[run]
            out[run] = gain[run] * (wanted[run] - p) - rate[run] * (x[run] + at_once[run])
        y, at_once, v0, out, reactance = (
            state[2, i],
            nodes[AT_ONCE_E, i],
            nodes[V0, i],
            slope[2, i],
            internal[i],
        )
        gain, wanted = nodes[GAIN_Q, i], nodes[Q_SET, i]
        for run in range(runs):
            a, b = i_real[run], i_imag[run]
            q = e_imag[run] * a - e_real[run] * b - reactance * (a * a + b * b)
            out[run] = gain[run] * (wanted[run] - q) + rate[run] * (v0[run] - (y[run] + at_once[run]))


@_inner
def _measure(
    state: Real,
    nodes: Real,
    internal: Real,
    reference: int,
    point: Real,
    currents: Real,
    terminal: Real,
    power: Complex,
) -> None:
    count, (units, runs) = state.shape[1], power.shape
    for i in range(units):
        e_real, e_imag, i_real, i_imag = point[i], point[count + i], currents[i], currents[count + i]
        angle, omega, v, out, reactance = (
            terminal[0, i],
            terminal[1, i],
            terminal[2, i],
            power[i],
            internal[i],
        )
        x, y, at_once_omega, at_once_e = (
            state[1, i],
            state[2, i],
            nodes[AT_ONCE_OMEGA, i],
            nodes[AT_ONCE_E, i],
        )
        for run in range(runs):
            angle[run], omega[run], v[run] = 0.0, x[run] + at_once_omega[run], y[run] + at_once_e[run]
        for run in range(runs):
            a, b = i_real[run], i_imag[run]
            q = e_imag[run] * a - e_real[run] * b - reactance * (a * a + b * b)
            out[run] = complex(e_real[run] * a + e_imag[run] * b, q)
        if reactance:
            for run in range(runs):
                a, b = e_real[run] + reactance * i_imag[run], e_imag[run] - reactance * i_real[run]
                v[run] = math.sqrt(a * a + b * b)
                angle[run] = math.atan2(b * e_real[run] - a * e_imag[run], a * e_real[run] + b * e_imag[run])
    for turn in range(units):
        i = (reference + 1 + turn) % units  # The reference comes last, since the others need its drop.
        angle, drop, source = terminal[0, i], terminal[0, reference], state[0, i]
        for run in range(runs):
            angle[run] = source[run] + (angle[run] - drop[run])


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
    terminal: Real,
    power: Complex,
    point: Real,
    currents: Real,
    work: Real,
    extremes: Real,
    nodes: Real,
    internal: Real,
    reference: int,
    to_currents: Real,
    to_loads: Real,
    loads: Real,
    at_loads: Real,
) -> float:
    """Takes Runge-Kutta steps from a solved `point`. With no steps it solves that, and its slope is work[0].

    It fills `terminal` and `power`, and widens `extremes` unless that is empty.
    Returns the largest load current that was left unsettled.
    """
    slope, stage, total, unsettled = work[0], work[1], work[2], 0.0
    extra, started = point[len(currents) :], at_loads[1]
    for _ in range(max(steps, 1)):
        for part in range(0 if steps else 3, 4):
            if steps:
                _slope(stage if part else state, nodes, internal, reference, point, currents, slope)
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
            _phasors(stage if part < 3 else state, nodes, point)
            if len(extra):
                unsettled = max(unsettled, _settle(to_loads, loads, enough, point, at_loads[0]))
            np.dot(to_currents, point, currents)
        _measure(state, nodes, internal, reference, point, currents, terminal, power)
        if len(extremes):
            _widen(terminal, power, extremes)
    if not steps:
        _slope(state, nodes, internal, reference, point, currents, slope)
    return unsettled
