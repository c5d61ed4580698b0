"""The droop gains, and the internal reactance on which that of Q rests."""

from __future__ import annotations

import math
from dataclasses import replace

from hil.commission.findings import ROUGH, Findings
from hil.commission.fit import Channel, Estimate, Evidence, Fit
from hil.commission.law import Look, flipped
from hil.commission.settled import fit_settled, settles
from plant.grid import Inverter

_LEAST_REACTANCE = 0.01
"""Of the inverter's own base: a smaller difference is not told."""
_USEFUL_REACTANCE = 0.04
"""Likewise: a larger doubt would hide the smallest that standard inverters have."""
_MOST_REACTANCE = 0.5
"""Twice the most that they have. A fit runs past it where Q cannot move."""


def find_reactance(found: Findings, unit: Inverter, look: Look) -> float:
    """The terminal voltage falls with Q by the droop and the internal reactance together.

    The bench's value stands unless the measurement rules it out.
    """
    evidence, fit, least = look.evidence, look.fit, _LEAST_REACTANCE / unit.rating
    if settles(evidence):
        value, doubt = fit_settled(evidence, unit.internal_x, True).reactance
    else:
        value, doubt = Channel(evidence, fit.direct, unit.internal_x).fit(find_reactance=True).reactance
    known = doubt < max(ROUGH * abs(value), _USEFUL_REACTANCE / unit.rating)
    if not (known and abs(value) * unit.rating < _MOST_REACTANCE):
        found.notes.append(
            f"its internal reactance does not show, so droop_q rests on the bench's {unit.internal_x:g} pu. "
            "It shows best when a neighbour is commissioned in the same command"
        )
        return unit.internal_x
    value = max(value, 0.0)
    differs = abs(value - unit.internal_x) > max(2 * doubt, least)
    if differs and look.clear and value > unit.internal_x:
        # At rest, a set-point that acts too weakly looks the same. But a reactance acts with no lag.
        weak, behind = (Channel(evidence, fit.direct, each).fit() for each in (unit.internal_x, value))
        if weak.opened_cost < (1 - ROUGH) * behind.cost:
            return unit.internal_x
    found.internal_x_pu, found.other_reactance = Estimate(value, doubt), differs
    return value if differs else unit.internal_x


def reactive_gain(found: Findings, fit: Fit, evidence: Evidence) -> None:
    gain, reactance = fit.gain, fit.reactance.value
    if found.tau_unseen:
        gain = fit_settled(evidence, reactance).gain
    if found.internal_x_pu is not None and found.other_reactance:
        # The fit took the reactance as exact.
        own = replace(evidence, stirred=())
        other = fit_settled(own, reactance + found.internal_x_pu.doubt).gain.value
        shift = other - fit_settled(own, reactance).gain.value
        gain = Estimate(gain.value, math.hypot(gain.doubt, shift))
    found.var_flipped = flipped(replace(fit, gain=gain))
    found.droop_q = found.accept("droop_q", Estimate(abs(gain.value), gain.doubt))


def active_gain(found: Findings, fit: Fit, evidence: Evidence, shared: tuple[Estimate, float] | None) -> None:
    """Frequency is read coarsely, so the voltage channel lends its timing."""
    gain = fit_settled(evidence, 0.0).gain if found.tau_unseen else fit.gain
    if shared is not None:
        tau, delay = shared
        lent = Channel(evidence, fit.direct).fit((tau.value, delay)).gain
        lent = Estimate(lent.value, math.hypot(lent.doubt, lent.value * tau.doubt / tau.value))
        gain = min(gain, lent, key=lambda each: each.doubt)
    if gain.value < -2 * gain.doubt:
        found.problems.append("frequency falls when its P set-point rises: check the sign of P in its map")
    else:
        found.droop_p = found.accept("droop_p", gain)
