"""From the recordings of one inverter's two channels to what is known about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hil.commission.fit import Channel, Estimate, Evidence, Fit
from hil.commission.recording import Axis
from hil.commission.settled import fit_settled, longest_tau, settled_share, settles
from plant.grid import Inverter

_GOOD, _ROUGH = 0.1, 0.25
"""A doubt beyond the first share of a value gets a note. Beyond the second, the value is not identified."""
_HELP = "A larger --step, steadier loads or a faster link would help"
_USEFUL_DELAY_S = 0.005
_LEAST_DOUBT = 0.01
"""Of a gain or τ. It stands for what the scatter cannot show, such as the power between two readings."""
_LEAST_DELAY_DOUBT_S = 0.001
_LEAST_REACTANCE = 0.01
"""Of the inverter's own base: a smaller difference is not told."""
_USEFUL_REACTANCE = 0.04
"""Likewise: a larger doubt would hide the smallest that standard inverters have."""
_MOST_REACTANCE = 0.5
"""Twice the most that they have. A fit runs past it where Q cannot move."""
_MOST_MISFIT = 0.25
_MOST_SHARE_ERROR = 0.1
_SHORTEST_USUAL_TAU_S = 0.01
"""The low end of what implementations of WECC's REGFM_A1 use."""
_READINGS_PER_TAU = 1.5
"""With fewer, τ does not show."""
_CLEAR = 4.0
"""By this many standard errors, one law must fit the steps better than the other."""
_TAUS_TRIED = (0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.5, 6.0)
"""In times between readings."""
_STATE = {"P": "frequency", "Q": "voltage"}


@dataclass
class Findings:
    """None stands for what could not be identified; `problems` says why."""

    name: str
    droop_p: Estimate | None = None
    droop_q: Estimate | None = None
    tau_s: Estimate | None = None
    delay_s: Estimate | None = None
    """The mean, on the slower channel."""
    longest_delay_s: float | None = None
    var_flipped: bool | None = None
    """Whether the device's var sign is the opposite of the bench's."""
    cycle_s: float = 0.0
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    direct: bool | None = None
    direct_assumed: bool = False
    """The link was too slow to show whether a set-point is filtered."""
    tau_unseen: bool = False
    """`tau_s` is then the range that the link leaves open, not a measurement."""
    internal_x_pu: Estimate | None = None
    other_reactance: bool = False
    """That rules out the bench's."""
    reverts: bool | None = None
    """Whether the revert timer was seen to restore the safe set-point."""


class Look(NamedTuple):
    """A channel's own steps, under the law that fits them better."""

    evidence: Evidence
    fit: Fit
    clear: bool
    """The other law is ruled out."""


def look_at(evidence: Evidence, reactance: float) -> Look | None:
    """None if the state never moved."""
    if np.ptp(evidence.own.state(evidence.axis)) < evidence.resolution / 2:
        return None
    own = replace(evidence, stirred=())
    filtered, direct = (Channel(own, law, reactance).fit() for law in (False, True))
    lead = _lead(direct, filtered, evidence)
    better = direct if lead > 0 else filtered
    # A jump that takes less than one reading may have been filtered or not.
    if better.tau.value < evidence.own.spacing:
        return Look(evidence, direct, False)
    return Look(evidence, better, abs(lead) > _CLEAR)


def _lead(fit: Fit, rival: Fit, evidence: Evidence) -> float:
    """By how many standard errors `fit` explains the steps better."""
    floor = evidence.resolution**2
    ratios = np.log((rival.step_costs + floor) / (fit.step_costs + floor))
    return float(ratios.mean() / (ratios.std(ddof=1) / math.sqrt(len(ratios)) + 1e-12))


def flipped(fit: Fit) -> bool | None:
    """A flipped var sign turns both the reading and the set-point, so it shows as a negative gain."""
    return fit.gain.value < 0 if abs(fit.gain.value) > 2 * fit.gain.doubt else None


def identify(found: Findings, unit: Inverter, looks: dict[Axis, Look | None]) -> None:
    """`looks` lacks a channel whose steps moved nothing. `unit` is what the bench says."""
    seen = {axis: look for axis, look in looks.items() if look is not None}
    reactance = _reactance(found, unit, seen["Q"]) if "Q" in seen else unit.internal_x
    # On a slow link, a long τ and a smaller gain can mimic a short one.
    longest = min((longest_tau(look.evidence, reactance) for look in seen.values()), default=math.inf)
    seen = {axis: _second_look(look, reactance, longest) for axis, look in seen.items()}
    direct = _law(found, seen)
    fits: dict[Axis, Fit] = {}
    for axis in ("Q", "P"):
        if axis not in looks:
            found.problems.append(
                f"{_unused(axis)}: steps moved neither {axis} nor {_STATE[axis]} beyond their noise"
            )
        elif axis not in seen:
            found.problems.append(
                f"steps moved {axis} but never its {_STATE[axis]} reading. Either it follows the grid "
                "instead of forming it, or the register is too coarse for this --step"
            )
        else:
            look = seen[axis]
            law = look.fit.direct if look.clear else direct
            fit = Channel(look.evidence, law, look.fit.reactance.value).fit()
            if not look.clear and settles(look.evidence):
                # The transient may not have shown, and then only the rest says how strongly a step acts.
                at_rest = settled_share(look.evidence, reactance)
                fit = replace(fit, share=at_rest) if at_rest.doubt < _ROUGH else fit
            if axis == "Q" and found.internal_x_pu is not None:
                # A reactance too small to be told from the bench's still passes for a weak set-point.
                slack = abs(found.internal_x_pu.value - reactance) / (abs(fit.gain.value) + 1e-12)
                fit = replace(fit, share=Estimate(fit.share.value, fit.share.doubt + slack))
            if _follows_droop(found, axis, fit):
                fits[axis] = _floored(fit)
    if not fits:
        found.direct, found.direct_assumed = None, False
        return
    shared = _timing(found, list(fits.values()), [seen[axis].evidence for axis in fits])
    if reactive := fits.get("Q"):
        _reactive_gain(found, reactive, seen["Q"].evidence)
    if active := fits.get("P"):
        _active_gain(found, active, seen["P"].evidence, shared if reactive else None)


def _second_look(look: Look, reactance: float, longest: float) -> Look:
    """With what the neighbours' steps have added. Frequency may be read at the source or at the terminal."""
    evidence = replace(look.evidence, longest_tau=min(longest, look.evidence.longest_tau))
    looks = []
    for each in (reactance,) if evidence.axis == "Q" else sorted({0.0, reactance}):
        stands = each == look.fit.reactance.value and look.fit.tau.value < longest
        looks.append(look._replace(evidence=evidence) if stands else look_at(evidence, each) or look)
    return min(looks, key=lambda each: float(each.fit.step_costs.sum()))


def _law(found: Findings, looks: dict[Axis, Look]) -> bool:
    """Whether to fit the direct law."""
    told = {axis: look.fit.direct for axis, look in looks.items() if look.clear}
    if len(set(told.values())) > 1:  # A channel that follows neither law has no say.
        told = {axis: law for axis, law in told.items() if not _wrong_strength(looks[axis].fit)}
    if len(set(told.values())) > 1:
        at_once, lagging = ("P", "Q") if told["P"] else ("Q", "P")
        found.problems.append(
            f"its {at_once} set-point acts at once and its {lagging} set-point is filtered, but the filters' "
            "model has one set_point for both"
        )
    elif told:
        found.direct = any(told.values())
    elif any(
        look.fit.tau.value < 3 * _READINGS_PER_TAU * look.evidence.own.spacing for look in looks.values()
    ):
        found.direct = found.direct_assumed = True
        found.notes.append(
            "the link is too slow to show whether a set-point acts at once or through so short a filter. It "
            'is taken as "direct", which is what standard droop does: check the inverter\'s manual'
        )
    elif looks:
        found.problems.append(f"set_point cannot be identified: both laws fit the steps alike. {_HELP}")
    return any(look.fit.direct for look in looks.values()) if found.direct is None else found.direct


def _reactance(found: Findings, unit: Inverter, look: Look) -> float:
    """The terminal voltage falls with Q by the droop and the internal reactance together.

    The bench's value stands unless the measurement rules it out.
    """
    evidence, fit, least = look.evidence, look.fit, _LEAST_REACTANCE / unit.rating
    if settles(evidence):
        value, doubt = fit_settled(evidence, unit.internal_x, True).reactance
    else:
        value, doubt = Channel(evidence, fit.direct, unit.internal_x).fit(find_reactance=True).reactance
    known = doubt < max(_ROUGH * abs(value), _USEFUL_REACTANCE / unit.rating)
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
        if weak.opened_cost < (1 - _ROUGH) * behind.cost:
            return unit.internal_x
    found.internal_x_pu, found.other_reactance = Estimate(value, doubt), differs
    return value if differs else unit.internal_x


def _timing(found: Findings, fits: list[Fit], evidence: list[Evidence]) -> tuple[Estimate, float] | None:
    """Gives the τ and the delay that the channels share, unless they clearly differ or τ does not show."""
    tau, source = min(
        zip((fit.tau for fit in fits), evidence, strict=True), key=lambda x: x[0].doubt / x[0].value
    )
    if source.axis == "P" and fits[-1].reactance.value:
        # A frequency read at the terminal has a lag of its own, which passes for τ.
        tau = Estimate(tau.value, tau.doubt + source.own.spacing)
    timed = min(fits, key=lambda fit: fit.delay.doubt)
    first, last, spacing = fits[0], fits[-1], source.own.spacing
    shortest, longest = _READINGS_PER_TAU * spacing, source.longest_tau
    other_tau = (
        first.tau.differs(last.tau)
        and abs(last.tau.value / first.tau.value - 1) > 2 * _GOOD
        and max(first.tau.value, last.tau.value) > 4 * shortest
    )
    stirred = any(np.ptp(e.own.power(e.axis)) > _GOOD * np.abs(e.own.step_size).max() for e in evidence)
    if other_tau:
        found.problems.append(
            f"voltage has a time constant of {first.tau.value:.3g} s and frequency one of "
            f"{last.tau.value:.3g} s, but the filters' model has one tau_s for both"
        )
    elif timed.direct and not stirred:
        found.problems.append(
            "tau_s cannot be identified: a direct set-point does not pass the filter, and the steps hardly "
            "moved its power. Commission it beside another inverter"
        )
    elif tau.value < shortest or (tau.doubt > _ROUGH * tau.value and min(sum(tau), longest) < 4 * shortest):
        _bound_tau(found, fits, evidence, tau.value, spacing)
    else:
        apart = abs(first.tau.value - last.tau.value) if first.tau.differs(last.tau) else 0.0
        doubt = max(tau.doubt, min(apart, 2 * _GOOD * tau.value))
        found.tau_s = _useful(found, "tau_s", Estimate(tau.value, doubt))
        if found.tau_s is not None and timed.direct:
            # Where a jump fell between two readings errs alike in every step, so no scatter shows it.
            found.tau_s = Estimate(tau.value, max(found.tau_s.doubt, spacing / 2))
    if other_delay := first.delay.differs(last.delay):
        timed = max(fits, key=lambda fit: fit.delay.value)
    # A direct step shows only as a jump between two readings, so no fit can place it more closely.
    enough = max(_USEFUL_DELAY_S, 2 * spacing if timed.direct else 0.0)
    found.delay_s = _useful(found, "delay_s", timed.delay, enough)
    if found.delay_s is not None:
        found.longest_delay_s = max(timed.latest, found.delay_s.value)
    if other_tau or other_delay or found.tau_s is None or found.tau_unseen:
        return None
    return tau, timed.delay.value


def _bound_tau(
    found: Findings, fits: list[Fit], evidence: list[Evidence], tau: float, spacing: float
) -> None:
    """Finds the shortest τ that clearly fits worse. The steps give no bound from below."""
    longest = evidence[0].longest_tau

    @cache
    def held(index: int, value: float) -> Fit:
        fit, own = fits[index], replace(evidence[index], stirred=(), longest_tau=math.inf)
        return Channel(own, fit.direct, fit.reactance.value).fit((value, fit.delay.value))

    def ruled_out(longer: float) -> bool:
        return any(
            _lead(held(index, tau), held(index, longer), each) > _CLEAR for index, each in enumerate(evidence)
        )

    tried = (share * spacing for share in _TAUS_TRIED if (1 + _ROUGH) * tau < share * spacing < longest)
    high = next(filter(ruled_out, tried), longest)
    if high > _TAUS_TRIED[-1] * spacing:
        found.problems.append(f"tau_s cannot be identified, nor bounded: the steps fit any. {_HELP}")
        return
    low = max(min(_SHORTEST_USUAL_TAU_S, high / 3), high / 18)  # A tolerance may be at most 0.9.
    found.tau_s, found.tau_unseen = Estimate((high + low) / 2, (high - low) / 2), True
    found.notes.append(
        f"tau_s is too short for this link to show: it gives a measurement every {spacing * 1e3:.3g} ms. The "
        f"gains do not depend on it. It is under {high * 1e3:.3g} ms, unless the registers give the power "
        f"after that filter. The proposal covers it down to {low * 1e3:.3g} ms; the inverter's own setting "
        "is a better source"
    )


def _reactive_gain(found: Findings, fit: Fit, evidence: Evidence) -> None:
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
    found.droop_q = _useful(found, "droop_q", Estimate(abs(gain.value), gain.doubt))


def _active_gain(
    found: Findings, fit: Fit, evidence: Evidence, shared: tuple[Estimate, float] | None
) -> None:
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
        found.droop_p = _useful(found, "droop_p", gain)


def _unused(axis: Axis) -> str:
    return f"it does not seem to use its {axis} set-point as a droop set-point"


def _wrong_strength(fit: Fit) -> bool:
    return abs(fit.share.value - 1) > max(_MOST_SHARE_ERROR, 1.5 * fit.share.doubt)


def _follows_droop(found: Findings, axis: Axis, fit: Fit) -> bool:
    if fit.misfit > _MOST_MISFIT:
        why = f"the droop law leaves {fit.misfit:.0%} of its {_STATE[axis]}'s movement unexplained"
    elif _wrong_strength(fit):
        why = f"a step acts {fit.share.value:.2f} times as strongly as it should"
        if axis == "Q" and fit.share.value < 1 and found.internal_x_pu is None:
            why += ", unless it has more internal reactance than the bench says"
    else:
        return True
    found.problems.append(f"{_unused(axis)}: {why}")
    return False


def _floored(fit: Fit) -> Fit:
    delay = Estimate(max(fit.delay.value, 0.0), max(fit.delay.doubt, _LEAST_DELAY_DOUBT_S))
    return replace(fit, delay=delay)


def _useful(found: Findings, key: str, estimate: Estimate, enough: float = 0.0) -> Estimate | None:
    """A doubt of `enough` will do for any value."""
    value, doubt = estimate
    if not doubt <= max(_ROUGH * value, enough):
        found.problems.append(f"{key} cannot be identified: the fit gives {value:.3g} ± {doubt:.2g}. {_HELP}")
        return None
    if doubt > max(_GOOD * value, enough):
        found.notes.append(f"{key} is known only to {doubt / value:.0%}. {_HELP}")
    return estimate if enough else Estimate(value, max(doubt, _LEAST_DOUBT * value))
