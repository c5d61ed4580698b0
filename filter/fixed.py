"""Bounds that never change. With the filter off, they are the set-point range."""

from __future__ import annotations

from filter.law import Bounds, Edge, Law, Measurement, Value


class FixedBounds(Law):
    """A law whose bounds never change."""

    def __init__(
        self, p_range: tuple[float, float], q_range: tuple[float, float], cause: str = "range"
    ) -> None:
        self._bounds, self._cause = Bounds(*p_range, *q_range), cause

    def reset(self, p_set: Value, q_set: Value) -> None:
        """There is no past to forget."""

    def bounds(self, measured: Measurement) -> Bounds:
        return self._bounds

    def commit(self, p_set: Value, q_set: Value) -> None:
        """The bounds do not depend on what was written."""

    def cause(self, edge: Edge) -> str:
        return self._cause
