"""A load bank that has a bit for each of its steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hil.devices.registers import Register

MOST_STEPS = 16
CLOSE_ENOUGH = 0.5
"""In W or var."""


@dataclass(frozen=True)
class LoadBankSteps:
    """In a pattern, bit k says whether step k is on."""

    register: Register
    """The one that holds the bits, or the first of successive coils."""
    sizes: tuple[float, ...]
    first_bit: int = 0

    @property
    def mask(self) -> int:
        return (1 << len(self.sizes)) - 1

    def total(self, pattern: int) -> float:
        return self._totals[pattern]

    def pattern(self, value: float, present: int) -> int:
        """Of those that give `value`, the one that switches the fewest steps."""
        return min(self._giving(value), key=lambda pattern: (pattern ^ present).bit_count())

    def misfit(self, value: float, unit: str) -> str | None:
        if self._giving(value):
            return None
        below = max((total for total in self._totals if total < value), default=None)
        above = min((total for total in self._totals if total > value), default=None)
        near = " or ".join(f"{total:.10g}" for total in (below, above) if total is not None)
        return f"its steps do not add up to that. Ask for {near} {unit}"

    def _giving(self, value: float) -> list[int]:
        return [pattern for pattern, total in enumerate(self._totals) if abs(total - value) <= CLOSE_ENOUGH]

    @cached_property
    def _totals(self) -> list[float]:
        totals = [0.0]
        for size in self.sizes:
            totals += [total + size for total in totals]
        return totals
