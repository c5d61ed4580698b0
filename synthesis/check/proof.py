"""What the checker answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from filter import Claims
from synthesis.problem import LoadRange


class FalseCertificate(Exception):
    """A condition could not be proven. The message names it, with a counterexample if one was found."""


@dataclass(frozen=True)
class StateRange:
    """Where one inverter is proven to stay."""

    voltage: tuple[float, float]
    omega: tuple[float, float]
    """Frequency less nominal, in rad/s."""
    current: float
    """As a share of its rated current."""


@dataclass(frozen=True)
class Proof:
    claims: Claims
    load_ranges: tuple[LoadRange, ...]
    """The loads for which the proof holds, one for each of the grid's."""
    longest_cycle: float | None
    """The longest period plus delay for which it holds: None for any, 0 for continuous time only."""
    assumes_current: bool = False
    """It holds only while every current is within its limit."""
    covers_mistuning: bool = True
    """It holds for droop gains and time constants anywhere in their tolerances, not only exact ones."""
    ranges: Mapping[str, StateRange] = field(default_factory=dict)
    """By connected inverter, for the filters whose proof gives them."""
