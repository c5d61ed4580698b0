"""Whether a channel follows the direct law, the filtered one, or neither."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hil.commission.findings import HELP, InverterFindings
from hil.commission.fit import ChannelData, ChannelModel, Estimate, Fit
from hil.commission.loop_fit import LoopFit
from hil.commission.recording import Axis

READINGS_PER_TAU = 1.5
"""With fewer, τ does not show."""
CLEAR = 4.0
"""By this many standard errors, one law must fit the steps better than the other."""
STATE = {"P": "frequency", "Q": "voltage"}
_MOST_MISFIT = 0.25
_MOST_SHARE_ERROR = 0.1


class LawFit(NamedTuple):
    """A channel's own steps, under the law that fits them better."""

    channel: ChannelData
    fit: Fit
    clear: bool
    """The other law is ruled out."""


def fit_laws(channel: ChannelData, reactance: float) -> LawFit | None:
    """None if the state never moved."""
    if np.ptp(channel.own.state(channel.axis)) < channel.resolution / 2:
        return None
    own = replace(channel, disturbed=())
    filtered, direct = (ChannelModel(own, law, reactance).fit() for law in (False, True))
    ahead = fits_better_by(direct, filtered, channel)
    better = direct if ahead > 0 else filtered
    # A jump that takes less than one reading may have been filtered or not.
    if better.tau.value < channel.own.spacing:
        return LawFit(channel, direct, False)
    return LawFit(channel, better, abs(ahead) > CLEAR)


def fits_better_by(fit: Fit | LoopFit, rival: Fit | LoopFit, channel: ChannelData) -> float:
    """By how many standard errors `fit` explains the steps better."""
    floor = channel.resolution**2
    ratios = np.log((rival.step_costs + floor) / (fit.step_costs + floor))
    return float(ratios.mean() / (ratios.std(ddof=1) / math.sqrt(len(ratios)) + 1e-12))


def flipped(fit: Fit) -> bool | None:
    """A flipped var sign turns both the reading and the set-point, so it shows as a negative gain."""
    return fit.gain.value < 0 if abs(fit.gain.value) > 2 * fit.gain.uncertainty else None


def refit_laws(law_fit: LawFit, reactance: float, longest: float) -> LawFit:
    """With what the neighbours' steps have added. Frequency may be read at the source or at the terminal."""
    channel = replace(law_fit.channel, longest_tau=min(longest, law_fit.channel.longest_tau))
    law_fits = []
    for each in (reactance,) if channel.axis == "Q" else sorted({0.0, reactance}):
        stands = each == law_fit.fit.reactance.value and law_fit.fit.tau.value < longest
        law_fits.append(law_fit._replace(channel=channel) if stands else fit_laws(channel, each) or law_fit)
    return min(law_fits, key=lambda each: float(each.fit.step_costs.sum()))


def which_law(found: InverterFindings, law_fits: dict[Axis, LawFit]) -> bool:
    """Whether to fit the direct law."""
    told = {axis: law_fit.fit.direct for axis, law_fit in law_fits.items() if law_fit.clear}
    if len(set(told.values())) > 1:  # A channel that follows neither law has no say.
        told = {axis: law for axis, law in told.items() if not wrong_strength(law_fits[axis].fit.share)}
    if len(set(told.values())) > 1:
        at_once, lagging = ("P", "Q") if told["P"] else ("Q", "P")
        found.problems.append(
            f"its {at_once} set-point acts at once and its {lagging} set-point is filtered, but the filters' "
            "model has one set_point for both"
        )
    elif told:
        found.direct = any(told.values())
    elif any(
        law_fit.fit.tau.value < 3 * READINGS_PER_TAU * law_fit.channel.own.spacing
        for law_fit in law_fits.values()
    ):
        assume_direct(found)
    elif law_fits:
        found.problems.append(f"set_point cannot be identified: both laws fit the steps alike. {HELP}")
    return any(law_fit.fit.direct for law_fit in law_fits.values()) if found.direct is None else found.direct


def assume_direct(found: InverterFindings) -> None:
    """That is what standard droop does."""
    found.direct = found.direct_assumed = True
    found.notes.append(
        "the link is too slow to show whether a set-point acts at once or through so short a filter, so "
        "check set_point in the inverter's manual"
    )


def unused(axis: Axis) -> str:
    return f"it does not seem to use its {axis} set-point as a droop set-point"


def wrong_strength(share: Estimate) -> bool:
    return abs(share.value - 1) > max(_MOST_SHARE_ERROR, 1.5 * share.uncertainty)


def follows_droop(found: InverterFindings, axis: Axis, fit: Fit | LoopFit) -> bool:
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
