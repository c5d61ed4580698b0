"""The bounds of Kundu and Kalsi's Theorem 3, from one inverter's angle, frequency and voltage.

For P and for Q alike, the set-point's distance u from nominal may be anything with

    (u* − u)·(u* + β·gᵀ∇B − u) ≤ γ·log((1 − c) / (1 − B))

that is, within √((β·gᵀ∇B / 2)² + γ·log(…)) of u* + β·gᵀ∇B / 2, and within the set-point range.

At the centre B = 1 and the logarithm is infinite; it is capped near 690. Outside the set it is negative,
and soon no u is left. The bounds then close on u* + β·gᵀ∇B / 2, which steers the state back.
"""

from __future__ import annotations

from collections.abc import Mapping
from operator import mul
from typing import Any

from filter.law import Arithmetic, Bounds, Edge, Law, LawStatus, Measurement, Value

_NEAREST_CENTRE = 1e-300
_FARTHEST = 1e6
"""In multiples of the set's extent. Measurements are cut to it, so that no power of one overflows."""

_Terms = dict[tuple[int, ...], float]


class PaperLaw(Law):
    """Polynomials are in y = (state − centre) / scale, and a term "102" is y₀·y₂²."""

    def __init__(self, data: Mapping[str, Any], arithmetic: Arithmetic) -> None:
        self._math, self._gamma, self._half_beta = arithmetic, data["gamma"], data["beta"] / 2
        self.level: float = data["level"]
        self._centre, self._nominal, self._ranges = data["centre"], data["nominal"], data["ranges"]
        self._stretch = [1 / scale if scale else 0.0 for scale in data["scale"]]
        barrier = _terms(data["barrier"])
        gradients = [_slope(barrier, k, gain * self._stretch[k]) for k, gain in enumerate(data["gains"], 1)]
        polynomials = [barrier, *gradients, *map(_terms, data["policy"])]
        powers, self._recipe = _monomials(max(sum(term) for each in polynomials for term in each))
        self._rows = [_row(each, powers) for each in polynomials]
        self._last = Bounds(*self._ranges[0], *self._ranges[1])

    def evaluate(self, angle: Value, omega: Value, v: Value) -> list[Value]:
        """B; gᵀ∇B for P and for Q; u* for P and for Q."""
        least, most = self._math.minimum, self._math.maximum
        (angle_0, omega_0, v_0), (per_angle, per_omega, per_v) = self._centre, self._stretch
        y = (
            least(most((angle - angle_0) * per_angle, -_FARTHEST), _FARTHEST),
            least(most((omega - omega_0) * per_omega, -_FARTHEST), _FARTHEST),
            least(most((v - v_0) * per_v, -_FARTHEST), _FARTHEST),
        )
        values = [1.0, *y]
        for parent, variable in self._recipe:
            values.append(values[parent] * y[variable])
        return [sum(map(mul, row, values)) for row in self._rows]

    def reset(self, p_set: Value, q_set: Value) -> None:
        """There is no past to forget."""

    def bounds(self, measured: Measurement) -> Bounds:
        math, (p_0, q_0), angle = self._math, self._nominal, measured.angle
        if angle is None:
            if self._stretch[0]:  # Only the reference can do without.
                self._last = Bounds(p_0, p_0, q_0, q_0, LawStatus.EMPTY)
                return self._last
            angle = 0.0
        barrier, gradient_p, gradient_q, policy_p, policy_q = self.evaluate(angle, measured.omega, measured.v)
        slack = self._gamma * math.log((1 - self.level) / math.maximum(1 - barrier, _NEAREST_CENTRE))
        p_min, p_max, no_p = self._interval(p_0 + policy_p, gradient_p, slack, self._ranges[0])
        q_min, q_max, no_q = self._interval(q_0 + policy_q, gradient_q, slack, self._ranges[1])
        status = (barrier < self.level) * LawStatus.OUTSIDE + (no_p | no_q) * LawStatus.EMPTY
        self._last = Bounds(p_min, p_max, q_min, q_max, status)
        return self._last

    def commit(self, p_set: Value, q_set: Value) -> None:
        """The bounds depend on the present state alone."""

    def cause(self, edge: Edge) -> str:
        if self._last.status:
            return "recovery"
        return (
            "range"
            if getattr(self._last, edge) == self._ranges[edge[0] == "q"][edge[2:] == "max"]
            else "barrier"
        )

    def _interval(
        self, policy: Value, gradient: Value, slack: Value, edges: list[float]
    ) -> tuple[Value, ...]:
        """Its ends, and whether the theorem leaves it empty."""
        least, most, (lowest, highest) = self._math.minimum, self._math.maximum, edges
        half = self._half_beta * gradient
        squared = half * half + slack
        width = self._math.sqrt(most(squared, 0.0))
        low, high = policy + half - width, policy + half + width
        empty = (squared < 0) | (low > highest) | (high < lowest)
        return least(most(low, lowest), highest), least(most(high, lowest), highest), empty


def make_law(data: Mapping[str, Any], inverter: str, arithmetic: Arithmetic) -> PaperLaw:
    return PaperLaw(data["inverters"][inverter], arithmetic)


def _terms(named: Mapping[str, float]) -> _Terms:
    return {tuple(map(int, name)): value for name, value in named.items()}


def _slope(terms: _Terms, k: int, factor: float) -> _Terms:
    return {
        (*term[:k], term[k] - 1, *term[k + 1 :]): factor * term[k] * value
        for term, value in terms.items()
        if term[k]
    }


def _monomials(degree: int) -> tuple[list[tuple[int, ...]], list[tuple[int, int]]]:
    """All up to `degree`, lowest first; and for each beyond 1, y₀, y₁ and y₂, an earlier one and a factor."""
    powers: list[tuple[int, ...]] = [(0, 0, 0)]
    recipe = []
    for parent, term in enumerate(powers):  # The list grows as it is read.
        for k in range(3):
            raised = (*term[:k], term[k] + 1, *term[k + 1 :])
            if sum(raised) <= degree and raised not in powers:
                powers.append(raised)
                recipe.append((parent, k))
    return powers, recipe[3:]


def _row(terms: _Terms, powers: list[tuple[int, ...]]) -> list[float]:
    length = max((powers.index(term) for term in terms), default=0) + 1
    return [terms.get(term, 0.0) for term in powers[:length]]
