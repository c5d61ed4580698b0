"""Whether a channel follows the direct law, the filtered one, or neither."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hil.commission.findings import HELP, Findings
from hil.commission.fit import Channel, Estimate, Evidence, Fit
from hil.commission.recording import Axis

READINGS_PER_TAU = 1.5
"""With fewer, τ does not show."""
CLEAR = 4.0
"""By this many standard errors, one law must fit the steps better than the other."""
STATE = {"P": "frequency", "Q": "voltage"}
_MOST_MISFIT = 0.25
_MOST_SHARE_ERROR = 0.1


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
    ahead = lead(direct, filtered, evidence)
    better = direct if ahead > 0 else filtered
    # A jump that takes less than one reading may have been filtered or not.
    if better.tau.value < evidence.own.spacing:
        return Look(evidence, direct, False)
    return Look(evidence, better, abs(ahead) > CLEAR)


def lead(fit: Fit, rival: Fit, evidence: Evidence) -> float:
    """By how many standard errors `fit` explains the steps better."""
    floor = evidence.resolution**2
    ratios = np.log((rival.step_costs + floor) / (fit.step_costs + floor))
    return float(ratios.mean() / (ratios.std(ddof=1) / math.sqrt(len(ratios)) + 1e-12))


def flipped(fit: Fit) -> bool | None:
    """A flipped var sign turns both the reading and the set-point, so it shows as a negative gain."""
    return fit.gain.value < 0 if abs(fit.gain.value) > 2 * fit.gain.doubt else None


def second_look(look: Look, reactance: float, longest: float) -> Look:
    """With what the neighbours' steps have added. Frequency may be read at the source or at the terminal."""
    evidence = replace(look.evidence, longest_tau=min(longest, look.evidence.longest_tau))
    looks = []
    for each in (reactance,) if evidence.axis == "Q" else sorted({0.0, reactance}):
        stands = each == look.fit.reactance.value and look.fit.tau.value < longest
        looks.append(look._replace(evidence=evidence) if stands else look_at(evidence, each) or look)
    return min(looks, key=lambda each: float(each.fit.step_costs.sum()))


def which_law(found: Findings, looks: dict[Axis, Look]) -> bool:
    """Whether to fit the direct law."""
    told = {axis: look.fit.direct for axis, look in looks.items() if look.clear}
    if len(set(told.values())) > 1:  # A channel that follows neither law has no say.
        told = {axis: law for axis, law in told.items() if not wrong_strength(looks[axis].fit.share)}
    if len(set(told.values())) > 1:
        at_once, lagging = ("P", "Q") if told["P"] else ("Q", "P")
        found.problems.append(
            f"its {at_once} set-point acts at once and its {lagging} set-point is filtered, but the filters' "
            "model has one set_point for both"
        )
    elif told:
        found.direct = any(told.values())
    elif any(
        look.fit.tau.value < 3 * READINGS_PER_TAU * look.evidence.own.spacing for look in looks.values()
    ):
        found.direct = found.direct_assumed = True
        found.notes.append(
            "the link is too slow to show whether a set-point acts at once or through so short a filter. It "
            'is taken as "direct", which is what standard droop does: check the inverter\'s manual'
        )
    elif looks:
        found.problems.append(f"set_point cannot be identified: both laws fit the steps alike. {HELP}")
    return any(look.fit.direct for look in looks.values()) if found.direct is None else found.direct


def unused(axis: Axis) -> str:
    return f"it does not seem to use its {axis} set-point as a droop set-point"


def wrong_strength(share: Estimate) -> bool:
    return abs(share.value - 1) > max(_MOST_SHARE_ERROR, 1.5 * share.doubt)


def follows_droop(found: Findings, axis: Axis, fit: Fit) -> bool:
    if fit.misfit > _MOST_MISFIT:
        why = f"the droop law leaves {fit.misfit:.0%} of its {STATE[axis]}'s movement unexplained"
    elif wrong_strength(fit.share):
        why = f"a step acts {fit.share.value:.2f} times as strongly as it should"
        if axis == "Q" and fit.share.value < 1 and found.internal_x_pu is None:
            why += ", unless it has more internal reactance than the bench says"
    else:
        return True
    found.problems.append(f"{unused(axis)}: {why}")
    return False
