"""Proves, in balls, what the network can do to each inverter while all are within their outlines.

The current is I_i = admittance_i·V_i + N_i, so N_i = Σ_k (Y_ik − admittance_i·[k = i])·V_k + (H·d)_i.
"""

from __future__ import annotations

from collections.abc import Sequence

from flint import acb, arb

from plant.powerflow import OperatingPoint
from synthesis.check.network import reduce
from synthesis.check.paper.entry import Entry, Pair
from synthesis.check.paper.loads import Disc, largest, load_currents
from synthesis.check.proof import FalseCertificate
from synthesis.problem import LoadRange, Problem


class VoltageEnclosure:
    """Encloses a terminal voltage V: it is within `sag` of the hull of `corners`, and within `disc`."""

    def __init__(self, entry: Entry) -> None:
        (angle_0, _, v_0), (per_angle, _, per_v) = entry.centre, entry.scale
        states = [(arb(angle_0 + per_angle * x), arb(v_0 + per_v * y)) for x, y in entry.outline]
        self.corners = [v * acb(0, angle).exp() for angle, v in states]
        self.frame = acb(0, arb(angle_0)).exp()
        # V is linear in v, so its hull is that of the outline's sides. Along a side |V''| is at most
        # v·Δθ² + 2·|Δv·Δθ|, and a curve stays within an eighth of that of its chord.
        highest = arb(entry.extent[2][1])
        self.sag = largest(
            (highest * abs(angle - next_angle) + 2 * abs(v - next_v)) * abs(angle - next_angle) / 8
            for (angle, v), (next_angle, next_v) in zip(states, [*states[1:], states[0]], strict=True)
        )
        middle = arb(v_0) * self.frame
        self.disc = Disc(middle, largest(abs(corner - middle) for corner in self.corners) + self.sag)
        self.widest_angle = largest(abs(arb(end - angle_0)) for end in entry.extent[0])

    def support(self, factor: acb, by_norm: bool) -> arb:
        """A bound on Re(factor·V)."""
        if by_norm:
            return (factor * self.disc.middle).real + abs(factor) * self.disc.radius
        return largest((factor * corner).real for corner in self.corners) + abs(factor) * self.sag


def covered_loads(problem: Problem, share: float) -> tuple[LoadRange, ...]:
    """That share of the way from each nominal load to the edges of its declared range."""

    def part(edges: tuple[float, float], nominal: float) -> tuple[float, float]:
        low, high = (edge if share == 1 else nominal + share * (edge - nominal) for edge in edges)
        return min(low, nominal), max(high, nominal)

    pairs = zip(problem.load_ranges, problem.grid.loads, strict=True)
    return tuple(
        LoadRange(part(each.p, load.power.real), part(each.q, load.power.imag)) for each, load in pairs
    )


def prove(
    problem: Problem,
    point: OperatingPoint,
    entries: Sequence[Entry],
    loads: Sequence[LoadRange],
    by_norm: bool,
) -> list[float]:
    """Each N lies in its polygon and each current within its limit. Returns their shares of the limit."""
    grid = problem.grid
    reduction = reduce(
        grid, tuple(0j if load.model == "power" else load.power.conjugate() for load in grid.loads)
    )
    terminals = {entry.index: VoltageEnclosure(entry) for entry in entries}
    drawn = load_currents(grid, point, reduction, {k: each.disc for k, each in terminals.items()}, loads)
    shares = []
    for entry in entries:
        row, own = entry.index, terminals[entry.index]
        weights = {k: reduction.y[row, k] for k in terminals}
        weights[row] -= _complex(entry.admittance)
        by_loads = Disc.combination((reduction.h[row, m], disc) for m, disc in drawn.items())
        corners = [_complex(corner) * own.frame for corner in entry.network_current]
        # exp(−jδ)·N = (1 − jδ − δ²/2)·N', where |N' − N| ≤ |N|·|δ|³/6, as |1 − jδ − δ²/2| ≥ 1.
        spare = by_loads.radius + largest(map(abs, corners)) * own.widest_angle**3 / 6
        for start, end in zip(corners, [*corners[1:], corners[0]], strict=True):
            outward = acb(0, 1) * (end - start).conjugate()
            beyond = (outward * (by_loads.middle - start)).real + abs(outward) * spare
            beyond += sum(terminals[k].support(outward * weight, by_norm) for k, weight in weights.items())
            if not beyond < 0:
                raise FalseCertificate(
                    f"{entry.unit.name}: cannot prove that the current N from its neighbours and the loads "
                    "stays in the certificate's polygon: on this network its bound is "
                    f"{float(beyond / abs(outward)):.3g} pu beyond one side"
                )
        shares.append(_prove_current(problem, entry, own, corners))
    return shares


def _prove_current(problem: Problem, entry: Entry, own: VoltageEnclosure, corners: list[acb]) -> float:
    """|admittance·V + N| is convex, so it is largest at corners."""
    admittance, limit = _complex(entry.admittance), arb(problem.limits.current) * entry.unit.rating
    most = largest(abs(admittance * v + n) for v in own.corners for n in corners) + abs(admittance) * own.sag
    if not most <= limit:
        raise FalseCertificate(
            f"{entry.unit.name}: cannot prove that the current keeps within its limit: "
            f"its bound on the sets is {float(most) / entry.unit.rating:.4g} of rated, "
            f"and the limit is {problem.limits.current:.4g}"
        )
    return float(most / limit)


def _complex(pair: Pair) -> acb:
    return acb(arb(pair[0]), arb(pair[1]))
