"""From the recordings of one inverter's two channels to what is known about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from hil.commission.findings import ROUGH, InverterFindings
from hil.commission.fit import ChannelModel, Estimate, Fit
from hil.commission.gains import active_gain, find_reactance, reactive_gain, with_uncertainty_of_noise
from hil.commission.law import STATE, LawFit, assume_direct, follows_droop, refit_laws, unused, which_law
from hil.commission.recording import Axis
from hil.commission.settled import longest_tau, settled_share, settles
from hil.commission.timing import find_timing
from hil.commission.voltage_loop import find_loop, take_loop
from plant.grid import Inverter

_LEAST_DELAY_UNCERTAINTY_S = 0.001


def identify(
    found: InverterFindings,
    unit: Inverter,
    law_fits: dict[Axis, LawFit | None],
    axes: Sequence[Axis],
    tolerance: float,
) -> None:
    """Judges only `axes`. `law_fits` lacks a channel whose steps moved nothing.

    `unit` and the gains' `tolerance` are the bench's.
    """
    seen = {axis: law_fit for axis, law_fit in law_fits.items() if law_fit is not None}
    loop = find_loop(found, unit, seen["Q"].channel, seen.get("P")) if "Q" in seen else None
    if loop:
        voltage, reactance = seen.pop("Q").channel, loop.reactance.value
        axes = [axis for axis in axes if axis != "Q"]
    else:
        reactance = find_reactance(found, unit, seen["Q"]) if "Q" in seen else unit.internal_x
    # On a slow link, a long τ and a smaller gain can mimic a short one.
    longest = min((longest_tau(law_fit.channel, reactance) for law_fit in seen.values()), default=math.inf)
    seen = {axis: refit_laws(law_fit, reactance, longest) for axis, law_fit in seen.items()}
    direct = which_law(found, seen)
    fits: dict[Axis, Fit] = {}
    for axis in axes:
        if axis not in law_fits:
            found.problems.append(
                f"{unused(axis)}: steps moved neither {axis} nor {STATE[axis]} beyond their noise"
            )
        elif axis not in seen:
            found.problems.append(
                f"steps moved {axis} but never its {STATE[axis]} reading. Either it follows the grid "
                "instead of forming it, or the register is too coarse for this --step"
            )
        else:
            law_fit = seen[axis]
            law = law_fit.fit.direct if law_fit.clear else direct
            fit = ChannelModel(law_fit.channel, law, law_fit.fit.reactance.value).fit()
            if not law_fit.clear and settles(law_fit.channel):
                # The transient may not have shown, and then only the rest says how strongly a step acts.
                at_rest = settled_share(law_fit.channel, reactance)
                fit = replace(fit, share=at_rest) if at_rest.uncertainty < ROUGH else fit
            if axis == "Q" and found.internal_x_pu is not None:
                # A reactance too small to be told from the bench's still passes for a weak set-point.
                slack = abs(found.internal_x_pu.value - reactance) / (abs(fit.gain.value) + 1e-12)
                fit = replace(fit, share=Estimate(fit.share.value, fit.share.uncertainty + slack))
            if axis == "Q":
                fit = with_uncertainty_of_noise(fit, law_fit.channel)
                if found.internal_x_pu is None and reactance != unit.internal_x:  # It is a rough guess.
                    fit = replace(fit, tau=Estimate(fit.tau.value, max(fit.tau)))
            found.modelled[axis] = fit.modelled
            if follows_droop(found, axis, fit):
                fits[axis] = _floored(fit)
    if loop:
        take_loop(found, unit, loop, voltage, fits.get("P"))
        if "P" in fits:
            active_gain(found, fits["P"], seen["P"].channel, None)
        return
    if not fits:
        found.direct, found.direct_assumed = None, False
        return
    shared = find_timing(found, list(fits.values()), [seen[axis].channel for axis in fits], unit.tau)
    if found.tau_unseen and found.direct not in (None, unit.direct) and not found.direct_assumed:
        assume_direct(found)  # One law fitted better, but only a lag that shows can tell the two apart.
    if reactive := fits.get("Q"):
        reactive_gain(found, unit, reactive, seen["Q"].channel, tolerance)
    if active := fits.get("P"):
        active_gain(found, active, seen["P"].channel, shared if reactive else None)


def _floored(fit: Fit) -> Fit:
    delay = Estimate(max(fit.delay.value, 0.0), max(fit.delay.uncertainty, _LEAST_DELAY_UNCERTAINTY_S))
    return replace(fit, delay=delay)
