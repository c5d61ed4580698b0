"""Decides whether a set-point's absolute value or its percentage applies.

The mode register decides, with two exceptions that keep a master's value from being ignored:

- `VarSetMod` = 3 meant vars until 2021, and means a percentage since. There the value written last applies.
- A master that never writes the mode, and writes only the value that is not selected, gets that value.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Final, NamedTuple

from hil.devices.port import ILLEGAL_VALUE, Refused

ABSOLUTE: Final = 0
PERCENT: Final = 1
"""Indices into a function's values."""
_VARS_UNTIL_2021 = 3
_PERCENT_OF_RATING = 0


class Written(NamedTuple):
    """One of the two values, as a request wrote it."""

    amount: float
    """In W or var."""
    changed: bool


class ValueChoice(NamedTuple):
    """What is known of the present master. A refused write must change nothing, so this is immutable."""

    absolute_mode: int
    first_mode: int
    """The mode when the master began."""
    last_written: int = PERCENT
    mode_given: bool = False
    given: frozenset[int] = frozenset()
    """The values that it has ever written."""

    def applies(self, mode: int) -> int:
        if mode == _VARS_UNTIL_2021:
            return self.last_written
        return ABSOLUTE if mode == self.absolute_mode else PERCENT

    def for_new_master(self, mode: int) -> ValueChoice:
        return ValueChoice(self.absolute_mode, mode, self.last_written)

    def after(
        self, mode: int, mode_written: bool, written: Mapping[int, Written], tolerance: float
    ) -> tuple[ValueChoice, int]:
        """The state and the mode after a request. Two values within `tolerance` of each other agree."""
        last = self.last_written
        if len(written) == 1:
            (last,) = written
        elif written and mode == _VARS_UNTIL_2021:
            last = self._meant(written, tolerance)
        new = ValueChoice(
            self.absolute_mode,
            self.first_mode,
            last,
            self.mode_given or mode_written,
            self.given | {*written},
        )
        if new.mode_given or mode == _VARS_UNTIL_2021:
            return new, mode
        if not new.given or new.applies(self.first_mode) in new.given:
            return new, self.first_mode
        return new, self.absolute_mode if ABSOLUTE in new.given else _PERCENT_OF_RATING

    def changes_only_the_other(self, selected: int, written: Mapping[int, Written]) -> bool:
        """Whether a request holds both values, and changes only the one that is not selected.

        A master's first 0 there is no change: it fills a register that the master does not use.
        """
        if len(written) < 2 or written[selected].changed:
            return False
        other = PERCENT if selected == ABSOLUTE else ABSOLUTE
        return written[other].changed and (other in self.given or written[other].amount != 0)

    def _meant(self, both: Mapping[int, Written], tolerance: float) -> int:
        """Of one request that holds both values: the one that changed, or else the one that is not 0."""
        changed = [index for index, value in both.items() if value.changed]
        if not changed and self.given:
            return self.last_written
        if len(changed) == 1 and self.given:
            return changed[0]
        if abs(both[ABSOLUTE].amount - both[PERCENT].amount) <= tolerance:
            return ABSOLUTE
        # In a master's first request, the value that it does not use is either 0 or left as it was read.
        candidates = [index for index in changed if both[index].amount] or changed
        if len(candidates) != 1:
            raise Refused(ILLEGAL_VALUE)
        return candidates[0]
