"""What the checker answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from filter import Claims
from synthesis.limit import Limit
from synthesis.problem import LoadRange, Problem


class FalseCertificate(Exception):
    """A condition could not be proven. The message names it, with a counterexample if one was found."""

    def words(self, problem: Problem) -> str:
        """The message, in the units of that bench."""
        return str(self)


class LimitNotHeld(FalseCertificate):
    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        self.limit = limit

    def __str__(self) -> str:
        return self.words(None)

    def words(self, problem: Problem | None) -> str:
        limit = self.limit
        return f"the {limit.quantity} of {limit.inverter} cannot be shown to keep {limit.level(problem)}"


@dataclass(frozen=True)
class StateRange:
    """Where one inverter is proven to stay."""

    voltage: tuple[float, float]
    omega: tuple[float, float]
    """Frequency less nominal, in rad/s."""
    current: float
    """As a share of its rated current."""


@dataclass(frozen=True, kw_only=True)
class Proof:
    """The facts that a checker found. None has a default, so a checker cannot claim one by leaving it out."""

    load_ranges: tuple[LoadRange, ...]
    """The loads for which the proof holds, one for each of the grid's."""
    longest_cycle: float | None
    """The longest period plus delay for which it holds: None for any, 0 for continuous time only."""
    assumes_current: bool
    """It holds only while every current is within its limit."""
    covers_mistuning: bool
    """It holds for droop gains and time constants anywhere in their tolerances, not only exact ones."""
    covers_sensor_errors: bool
    """It holds for measurements anywhere in their tolerances."""
    ranges: Mapping[str, StateRange]
    """By connected inverter, where the proof gives them. With an allocator, only until the first grant."""
    claims: Claims = field(default_factory=Claims)
    """The facts in words. A checker leaves them empty, and `synthesis.kinds.check` fills them in."""
