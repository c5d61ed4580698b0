"""One limit of one inverter as a value, and amounts in the units that a user thinks in."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

from synthesis.problem import Problem

Quantity = Literal["voltage", "frequency", "current", "angle", "P", "Q"]
"""Voltage, P and Q are in per unit, frequency in rad/s from nominal, and current is a share of the rating."""

_KEYS = {"P": " (p_limit_pu)", "Q": " (q_limit_pu)"}


class Limit(NamedTuple):
    quantity: Quantity
    inverter: str
    value: float
    upper: bool
    continuous: bool = False
    """It holds at rest, and not at every instant."""

    def words(self, problem: Problem | None) -> str:
        """As in "the current of left, at its limit of 52 A (1.2 of its rating)"."""
        return f"the {self.quantity} of {self.inverter}, at {self.level(problem)}"

    def level(self, problem: Problem | None) -> str:
        """As in "its limit of 50.5 Hz"."""
        value = amount(problem, self.quantity, self.inverter, self.value)
        return f"its {'continuous ' * self.continuous}limit of {value}{_KEYS.get(self.quantity, '')}"


def amount(problem: Problem | None, quantity: Quantity, inverter: str, value: float) -> str:
    """A level in Hz, V, A, kW or kvar. Voltage and current also get the per-unit figure that limits have."""
    if quantity == "frequency":
        hertz = value / math.tau
        return f"{problem.nominal_hz + hertz:.5g} Hz" if problem else f"{hertz:.4g} Hz from nominal"
    words = difference(problem, quantity, inverter, value)
    if quantity in ("voltage", "current") and problem and problem.si:
        words += f" ({value:.4g} pu)" if quantity == "voltage" else f" ({value:.3g} of its rating)"
    return words


def difference(problem: Problem | None, quantity: Quantity, inverter: str, value: float) -> str:
    """A change of a level. It is in per unit where the problem was not read from a bench file."""
    si = problem.si if problem else None
    if quantity == "frequency":
        return f"{_figure(value / math.tau)} Hz"
    if quantity == "angle":
        return f"{value:.4g} rad"
    if si is None:
        return f"{value:.4g} {'of its rating' if quantity == 'current' else 'pu'}"
    if quantity in ("P", "Q"):
        return f"{_figure(value * si.power_va / 1e3)} {'kW' if quantity == 'P' else 'kvar'}"
    volts, amperes = next(terminal for name, *terminal in si.terminals if name == inverter)
    return f"{_figure(value * volts)} V" if quantity == "voltage" else f"{_figure(value * amperes)} A"


def _figure(value: float) -> str:
    """Three digits, or all of a whole number, and never an exponent."""
    return f"{value:.0f}" if abs(value) >= 100 else f"{round(float(f'{value:.3g}'), 4) + 0.0:g}"
