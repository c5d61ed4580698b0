"""τ and the delay, which the two channels share."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace
from functools import cache

import numpy as np

from hil.commission.findings import GOOD, HELP, ROUGH, InverterFindings
from hil.commission.fit import ChannelData, ChannelModel, Estimate, Fit
from hil.commission.law import CLEAR, READINGS_PER_TAU, fits_better_by
from hil.commission.settled import settles

_USEFUL_DELAY_S = 0.005
_SHORTEST_USUAL_TAU_S = 0.01
"""The low end of what implementations of WECC's REGFM_A1 use."""
_SHORTEST_BOUND, _LONGEST_BOUND = 0.1, 6.0
"""Of τ, in times between readings."""
_BOUND_STEP = 1.25


def find_timing(
    found: InverterFindings, fits: list[Fit], channels: list[ChannelData], stated_tau: float
) -> tuple[Estimate, float] | None:
    """Gives the τ and the delay that the channels share, unless they clearly differ or τ does not show."""
    tau, source = min(
        zip((fit.tau for fit in fits), channels, strict=True), key=lambda x: x[0].uncertainty / x[0].value
    )
    if source.axis == "P" and fits[-1].reactance.value:
        # A frequency read at the terminal has a lag of its own, which passes for τ.
        tau = Estimate(tau.value, tau.uncertainty + source.own.spacing)
    timed = min(fits, key=lambda fit: fit.delay.uncertainty)
    first, last, spacing = fits[0], fits[-1], source.own.spacing
    shortest, longest = READINGS_PER_TAU * spacing, source.longest_tau
    other_tau = (
        first.tau.differs(last.tau)
        and abs(last.tau.value / first.tau.value - 1) > 2 * GOOD
        and max(first.tau.value, last.tau.value) > 4 * shortest
    )
    disturbed = any(np.ptp(e.own.power(e.axis)) > GOOD * np.abs(e.own.step_size).max() for e in channels)
    # The gains can come from the readings at rest, so a τ that this link could not show is no fault.
    is_hidden = stated_tau < 4 * shortest and all(map(settles, channels))
    if other_tau:
        found.problems.append(
            f"voltage has a time constant of {first.tau.value:.3g} s and frequency one of "
            f"{last.tau.value:.3g} s, but the filters' model has one tau_s for both"
        )
    elif timed.direct and not disturbed:
        found.problems.append(
            "tau_s cannot be identified: a direct set-point does not pass the filter, and the steps hardly "
            "moved its power. Commission it beside another inverter"
        )
    elif tau.value < shortest or (
        tau.uncertainty > ROUGH * tau.value and min(sum(tau), longest) < 4 * shortest
    ):
        if not _bound_tau(found, fits, channels, tau.value, spacing):
            if is_hidden:
                leave_tau(found, spacing)
            else:
                found.problems.append(f"tau_s cannot be identified, nor bounded: the steps fit any. {HELP}")
    elif is_hidden and tau.uncertainty > max(ROUGH * tau.value, abs(tau.value - stated_tau) / 2):
        leave_tau(found, spacing)
    else:
        apart = abs(first.tau.value - last.tau.value) if first.tau.differs(last.tau) else 0.0
        uncertainty = max(tau.uncertainty, min(apart, 2 * GOOD * tau.value))
        found.tau_s = found.accept("tau_s", Estimate(tau.value, uncertainty))
        if found.tau_s is not None and timed.direct:
            # Where a jump fell between two readings errs alike in every step, so no scatter shows it.
            found.tau_s = Estimate(tau.value, max(found.tau_s.uncertainty, spacing / 2))
    if other_delay := first.delay.differs(last.delay):
        timed = max(fits, key=lambda fit: fit.delay.value)
    # A direct step shows only as a jump between two readings, so no fit can place it more closely.
    enough = 2 * spacing if timed.direct or found.tau_unseen else tau.value / 20
    take_delay(found, timed.delay, timed.latest, enough, max(each.own.refresh for each in channels))
    if other_tau or other_delay or found.tau_s is None or found.tau_unseen:
        return None
    return tau, timed.delay.value


def take_delay(
    found: InverterFindings, delay: Estimate, latest: float, enough: float, refresh: float
) -> None:
    """An uncertainty of `enough` will do for any delay."""
    found.delay_s = found.accept("delay_s", delay, max(_USEFUL_DELAY_S, enough))
    if found.delay_s is not None:
        found.longest_delay_s, found.refresh_s = max(latest, found.delay_s.value), refresh


def leave_tau(found: InverterFindings, spacing: float) -> None:
    found.tau_unseen = True
    found.notes.append(
        f"tau_s does not show on this link, which gives a measurement every {spacing * 1e3:.3g} ms. The "
        "gains do not depend on it. Check it against the inverter's own setting"
    )


def _bound_tau(
    found: InverterFindings, fits: list[Fit], channels: list[ChannelData], tau: float, spacing: float
) -> bool:
    """Finds the shortest τ that clearly fits worse, if there is one. The steps give no bound from below."""
    longest = channels[0].longest_tau

    @cache
    def held(index: int, value: float) -> Fit:
        fit, own = fits[index], replace(channels[index], disturbed=(), longest_tau=math.inf)
        return ChannelModel(own, fit.direct, fit.reactance.value).fit((value, fit.delay.value))

    def ruled_out(longer: float) -> bool:
        return any(
            fits_better_by(held(index, tau), held(index, longer), each) > CLEAR
            for index, each in enumerate(channels)
        )

    least = max((1 + ROUGH) * tau, _SHORTEST_BOUND * spacing, _BOUND_STEP * _SHORTEST_USUAL_TAU_S / 2)
    tried = [least * _BOUND_STEP**power for power in range(20)]
    tried = [each for each in tried if each < min(longest, _LONGEST_BOUND * spacing)]
    high = [*tried, longest][bisect_left(tried, True, key=ruled_out)]
    if high > _LONGEST_BOUND * spacing:
        return False
    low = max(min(_SHORTEST_USUAL_TAU_S, high / 3), high / 18)  # A tolerance may be at most 0.9.
    found.tau_s, found.tau_unseen = Estimate((high + low) / 2, (high - low) / 2), True
    found.notes.append(
        f"tau_s is too short for this link to show: it gives a measurement every {spacing * 1e3:.3g} ms. The "
        f"gains do not depend on it. It is under {high * 1e3:.3g} ms, unless the registers give the power "
        "after that filter. The inverter's own setting is a better source"
    )
    return True
