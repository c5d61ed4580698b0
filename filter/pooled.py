"""The `pooled` filter: `ramp`, in a box that an allocator moves.

It starts with the certificate's own box, so without an allocator it is `ramp`. A set-point that a new box
leaves outside is walked back at the ramp's pace, since a jump is not proven.
"""

from __future__ import annotations

from filter.law import Bounds, Edge, Measurement, Value
from filter.ramp import Ramp


class Pooled(Ramp):
    def confine(self, box: Bounds) -> None:
        """Takes another box, which holds the nominal set-point."""
        self.reach = box

    def cause(self, edge: Edge) -> str:
        now = self.bounds(Measurement(1.0, 0.0, 0.0, 0.0))
        beyond = getattr(now, edge) - getattr(self.reach, edge)
        return "box" if (beyond >= 0 if edge.endswith("max") else beyond <= 0) else "ramp"

    def _side(self, value: Value, tokens: Value, least: float, most: float) -> tuple[Value, Value]:
        minimum, maximum = self._arithmetic.minimum, self._arithmetic.maximum
        low, high = super()._side(value, tokens, -float("inf"), float("inf"))
        return minimum(maximum(low, least), high), maximum(minimum(high, most), low)
