"""The droop gains, and the internal reactance on which that of Q rests."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hil.commission.findings import HELP, ROUGH, InverterFindings
from hil.commission.fit import ChannelData, ChannelModel, Estimate, Fit
from hil.commission.law import LawFit, flipped
from hil.commission.recording import noise_of
from hil.commission.settled import settled_gain, settled_reactance, settles
from plant.grid import Inverter

LEAST_REACTANCE = 0.01
"""Of the inverter's own base: a smaller difference is not told."""
USEFUL_REACTANCE = 0.04
"""Likewise: a larger uncertainty would hide the smallest that standard inverters have."""
_USUAL_REACTANCE = 0.25
"""The most that they have. A fit runs past twice that where Q cannot move."""
_SLIGHT_NOISE = 0.005
"""Of Q's movement."""


def find_reactance(found: InverterFindings, unit: Inverter, law_fit: LawFit) -> float:
    """The terminal voltage falls with Q by the droop and the internal reactance together.

    The bench's value stands unless the measurement rules it out.
    """
    channel, fit, least = law_fit.channel, law_fit.fit, LEAST_REACTANCE / unit.rating
    # At rest, a voltage set-point leaves only the sum of the two to be seen.
    if settles(channel) and not channel.converted:
        value, uncertainty = settled_reactance(channel, 2.5 * _USUAL_REACTANCE / unit.rating)
    else:
        value, uncertainty = (
            ChannelModel(channel, fit.direct, unit.internal_x).fit(find_reactance=True).reactance
        )
    usual = _USUAL_REACTANCE / unit.rating
    found.open_reactances = (0.0, usual)
    if abs(value) < 2 * usual and uncertainty < usual:
        found.open_reactances = (max(value - uncertainty, 0.0), max(value, 0.0) + uncertainty)
    known = uncertainty < max(ROUGH * abs(value), USEFUL_REACTANCE / unit.rating)
    low, high = found.open_reactances
    if not known and low > unit.internal_x + least:
        found.problems.append(
            f"its internal reactance is more than the bench says, but shows only roughly: {low:.2g} to "
            f"{high:.2g} pu. Take it from the data sheet, or raise --step"
        )
        return value
    if not (known and abs(value) < 2 * usual):
        found.notes.append(
            f"its internal reactance does not show, so droop_q rests on the bench's {unit.internal_x:g} pu. "
            "It shows best when a neighbour is commissioned in the same command"
        )
        return unit.internal_x
    value = max(value, 0.0)
    differs = abs(value - unit.internal_x) > max(2 * uncertainty, least)
    if differs and law_fit.clear and value > unit.internal_x:
        # At rest, a set-point that acts too weakly looks the same. But a reactance acts with no lag.
        weak, behind = (ChannelModel(channel, fit.direct, each).fit() for each in (unit.internal_x, value))
        if weak.opened_cost < (1 - ROUGH) * behind.cost:
            return unit.internal_x
    found.internal_x_pu, found.other_reactance = Estimate(value, uncertainty), differs
    return value if differs else unit.internal_x


def with_uncertainty_of_noise(fit: Fit, channel: ChannelData) -> Fit:
    """Behind a reactance, noise in Q stands on both sides of the law, and that biases τ and the gain.

    As much noise again shows by how much.
    """
    own = channel.own
    noise = noise_of(own.q)
    if not fit.reactance.value or noise < _SLIGHT_NOISE * np.ptp(own.q):
        return fit
    noisier = replace(own, q=own.q + np.random.default_rng(0).normal(0, noise, len(own.q)))
    other = ChannelModel(replace(channel, own=noisier), fit.direct, fit.reactance.value).fit()
    gain, tau = (
        Estimate(mine.value, mine.uncertainty + abs(theirs.value - mine.value))
        for mine, theirs in ((fit.gain, other.gain), (fit.tau, other.tau))
    )
    return replace(fit, gain=gain, tau=tau)


def reactive_gain(
    found: InverterFindings, unit: Inverter, fit: Fit, channel: ChannelData, tolerance: float
) -> None:
    """A gain that contradicts the bench may be the reactance's fault, so that one's uncertainty is added.

    It counts most where the terminal voltage hardly moves: the source's is then mostly X·Q.
    """
    reactance = fit.reactance.value
    gain = _best_gain(found, fit, channel, reactance)
    found.var_flipped = flipped(replace(fit, gain=gain))
    size, cure = Estimate(abs(gain.value), gain.uncertainty), HELP
    if (
        reactance != unit.internal_x
        or abs(size.value - unit.droop_q) > size.uncertainty + tolerance * unit.droop_q
    ):
        own = replace(channel, disturbed=())
        used, *ends = (settled_gain(own, x).value for x in (reactance, *found.open_reactances))
        shift = max(abs(end - used) for end in ends)
        size = Estimate(size.value, math.hypot(size.uncertainty, shift))
        if shift > gain.uncertainty:
            cure = (
                "It is hard to tell from the internal reactance. Take both from the data sheet, raise "
                "--step, or commission a neighbour in the same command"
            )
    found.droop_q = found.accept("droop_q", size, cure=cure)


def active_gain(
    found: InverterFindings, fit: Fit, channel: ChannelData, shared: tuple[Estimate, float] | None
) -> None:
    """Frequency is read coarsely, so the voltage channel lends its timing."""
    gain = _best_gain(found, fit, channel, 0.0)
    if shared is not None:
        tau, delay = shared
        lent = ChannelModel(channel, fit.direct).fit((tau.value, delay)).gain
        lent = Estimate(lent.value, math.hypot(lent.uncertainty, lent.value * tau.uncertainty / tau.value))
        gain = min(gain, lent, key=lambda each: each.uncertainty)
    if gain.value < -2 * gain.uncertainty:
        found.problems.append("frequency falls when its P set-point rises: check the sign of P in its map")
    else:
        found.droop_p = found.accept("droop_p", gain)


def _best_gain(found: InverterFindings, fit: Fit, channel: ChannelData, reactance: float) -> Estimate:
    """The readings at rest serve where the link shows too little of the transient."""
    is_rough = fit.gain.uncertainty > ROUGH * abs(fit.gain.value)
    return (
        settled_gain(channel, reactance) if found.tau_unseen or (is_rough and settles(channel)) else fit.gain
    )
