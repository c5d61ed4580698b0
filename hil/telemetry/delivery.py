"""How much of what was commanded came into force.

    delivered = 1 − Σ|applied − asked| ÷ Σ|asked − nominal|

The sums run over P and Q of every command. `applied` is what is in force when the next command replaces it,
or when the record ends.
"""

from __future__ import annotations

from collections.abc import Collection

from hil.telemetry.records import Sample

Pair = tuple[float, float]
_NO_MOVE_PU = 1e-9


class Delivery:
    """Of one inverter."""

    def __init__(self, nominal: Pair) -> None:
        self._nominal = self._asked = self._in_force = nominal
        self._command: object = None
        self._moved = self._missed = 0.0

    def see(self, command: int | None, asked: Pair, in_force: Pair) -> None:
        """One cycle. A command that a fault has dropped is still the last that was asked for."""
        if command is not None and (command, asked) != self._command:
            self._moved, self._missed = self.sums()
            self._command, self._asked = (command, asked), asked
        self._in_force = in_force

    def sample(self, sample: Sample) -> None:
        """After a write that failed, nothing is taken to be in force."""
        p, q = sample.p_applied_pu, sample.q_applied_pu
        in_force = self._nominal if p is None or q is None else (p, q)
        self.see(sample.command, (sample.p_requested_pu, sample.q_requested_pu), in_force)

    def sums(self) -> Pair:
        """Σ|asked − nominal| and Σ|applied − asked|, if the record ended now."""
        if self._command is None:
            return 0.0, 0.0
        return (
            self._moved + _distance(self._asked, self._nominal),
            self._missed + _distance(self._asked, self._in_force),
        )


def delivered_share(deliveries: Collection[Delivery]) -> float | None:
    """None if no move was commanded."""
    sums = [delivery.sums() for delivery in deliveries]
    moved = sum(moved for moved, _ in sums)
    return 1 - sum(missed for _, missed in sums) / moved if moved > _NO_MOVE_PU else None


def percent(share: float) -> str:
    """Only all is 100%."""
    return f"{min(share, 0.999):.1%}" if share < 1 - 1e-9 else "100%"


def _distance(one: Pair, other: Pair) -> float:
    return abs(one[0] - other[0]) + abs(one[1] - other[1])
