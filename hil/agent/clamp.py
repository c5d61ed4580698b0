"""One period's decision: the command, clamped into the law's bounds."""

from __future__ import annotations

from typing import NamedTuple

from filter import Bounds, Law, Measurement

_MOST_CAUGHT_UP = 20


class Decision(NamedTuple):
    p: float
    q: float
    bounds: Bounds | None
    """None without a measurement."""
    p_cause: str | None
    q_cause: str | None
    """Why the command was changed, if it was."""


def catch_up(law: Law, before: Measurement, now: Measurement, skipped: int) -> None:
    """Shows the law a straight path across periods that were skipped.

    It takes each measurement to be one period after the last, so it would see a gap as a sudden jump.
    """
    for back in range(min(skipped, _MOST_CAUGHT_UP), 0, -1):
        share = back / (skipped + 1)
        ends = zip(before, now, strict=True)
        law.bounds(Measurement(*(b if a is None or b is None else b + share * (a - b) for a, b in ends)))


def decide(
    law: Law, measured: Measurement | None, request: tuple[float, float], safe: tuple[float, float]
) -> Decision:
    """The safe set-point takes the command's place without a measurement, and outside the safe set."""
    if measured is None:
        law.reset(*safe)
        (p, q), bounds, cause = safe, None, "no_measurement"
    else:
        bounds = law.bounds(measured)
        p_min, p_max, q_min, q_max, status = bounds
        (p, q), cause = (safe, "safe_set") if status else (request, "")
        p, q = p_min if p_min > p else p, q_min if q_min > q else q
        p, q = p_max if p_max < p else p, q_max if q_max < q else q
    p_asked, q_asked = request
    p_cause = None if p == p_asked else cause or law.cause("p_min" if p > p_asked else "p_max")
    q_cause = None if q == q_asked else cause or law.cause("q_min" if q > q_asked else "q_max")
    if bounds is not None:
        law.commit(p, q)
    return Decision(p, q, bounds, p_cause, q_cause)
