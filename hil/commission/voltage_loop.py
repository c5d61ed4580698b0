"""Whether an inverter has REGFM_A1's terminal-voltage loop, and the values of one that has."""

from __future__ import annotations

from hil.commission.findings import HELP, ROUGH, InverterFindings
from hil.commission.fit import ChannelData, Estimate, Fit
from hil.commission.gains import LEAST_REACTANCE, USEFUL_REACTANCE
from hil.commission.law import (
    CLEAR,
    READINGS_PER_TAU,
    LawFit,
    assume_direct,
    fits_better_by,
    follows_droop,
    wrong_strength,
)
from hil.commission.loop_fit import Lags, LoopFit, LoopModel
from hil.commission.timing import leave_tau, take_delay
from plant.grid import Inverter
from plant.units.regfm import STANDARD_LOOP, voltage_loop_of

_TAUS_S = 0.003, 3.0
_TAU_SLACK = 1.3
_CLEARLY_BETTER = 1.3
"""A rival fit must leave this many times the squared error."""


def find_loop(
    found: InverterFindings, unit: Inverter, reactive: ChannelData, active: LawFit | None
) -> LoopFit | None:
    """The fit with a loop, if the steps show one, or if the bench has one and they do not rule it out."""
    stated, model = voltage_loop_of(unit), LoopModel(reactive, unit.rating, _lags(active))
    kp = stated.kp if stated else 0.0
    plain, looped = (_better_law(model.fits(each), reactive) for each in (None, kp))
    # With no reactance, a loop is the same as a filtered Q set-point.
    has_reactance = sum(looped.reactance) > 2 * LEAST_REACTANCE / unit.rating
    only_plain_obeys = wrong_strength(looped.share) and not wrong_strength(plain.share)
    if has_reactance and _is_clearly_better(looped, plain, reactive):
        found.voltage_loop = True
    elif fits_better_by(plain, looped, reactive) > (0 if only_plain_obeys else CLEAR):
        found.voltage_loop = False
    elif has_reactance and not stated and unit.direct and not plain.direct:
        found.problems.append(
            "its voltage follows a step of Q slowly, and a voltage loop fits that as well as a filtered "
            f"set-point does. Look both up in its manual. {HELP}"
        )
        found.fitted_with_loop = True
        return looped
    if not (bool(stated) if found.voltage_loop is None else found.voltage_loop):
        return None
    found.fitted_with_loop = True
    # The bench's reactance stands unless another fits clearly better.
    as_stated = _better_law(model.fits(kp, unit.internal_x), reactive) if unit.internal_x else None
    stands = as_stated is not None and not _is_clearly_better(looped, as_stated, reactive)
    _take_reactance(found, unit, looped.reactance, stands)
    return as_stated if stands else looped


def take_loop(
    found: InverterFindings, unit: Inverter, loop: LoopFit, reactive: ChannelData, active: Fit | None
) -> None:
    """The values of the Q channel, and the timing that it shares with the P channel's fit `active`."""
    found.modelled["Q"] = reactive.own.v + loop.error
    if not follows_droop(found, "Q", loop):
        return
    found.var_flipped = reactive.sign < 0
    found.droop_q = found.accept("droop_q", loop.gain)
    expected = (voltage_loop_of(unit) or STANDARD_LOOP).ki
    if loop.ki.uncertainty > ROUGH * loop.ki.value and abs(loop.ki.value - expected) < loop.ki.uncertainty:
        found.notes.append(f"the voltage loop's ki shows only roughly, so {expected:g} is assumed. {HELP}")
        found.loop_ki = loop.ki
    else:
        found.loop_ki = found.accept("the voltage loop's ki", loop.ki)
    _take_tau(found, unit, loop, reactive.own.spacing, active)
    if found.direct is None and found.tau_s is not None:
        found.direct = loop.direct
    elif found.direct is None:
        assume_direct(found)
    is_p_slower = active and active.delay.differs(loop.delay) and active.delay.value > loop.delay.value
    timed = active if active and is_p_slower else loop
    take_delay(found, timed.delay, timed.latest, 2 * reactive.own.spacing, reactive.own.refresh)


def _lags(active: LawFit | None) -> Lags:
    if active is None:
        return Lags((True, False), _TAUS_S)
    (tau, uncertainty), spacing = active.fit.tau, active.channel.own.spacing
    width = 3 * uncertainty + spacing
    shortest = min(max((tau - width) / _TAU_SLACK, _TAUS_S[0]), _TAUS_S[1] / 2)
    longest = min(max(tau + width, 4 * spacing) * _TAU_SLACK, _TAUS_S[1])
    return Lags((active.fit.direct,) if active.clear else (True, False), (shortest, longest))


def _better_law(fits: list[LoopFit], channel: ChannelData) -> LoopFit:
    """The direct law comes first, and stands unless the other is clearly better. Its delay is the longer."""
    return fits[-1] if fits_better_by(fits[-1], fits[0], channel) > CLEAR else fits[0]


def _is_clearly_better(fit: LoopFit, rival: LoopFit, channel: ChannelData) -> bool:
    is_ahead = fits_better_by(fit, rival, channel) > CLEAR
    return is_ahead and bool(rival.step_costs.sum() > _CLEARLY_BETTER * fit.step_costs.sum())


def _take_reactance(
    found: InverterFindings, unit: Inverter, measured: Estimate, bench_s_stands: bool
) -> None:
    value, uncertainty = measured
    if bench_s_stands:
        uncertainty = max(uncertainty, abs(value - unit.internal_x))
    if uncertainty < max(ROUGH * value, USEFUL_REACTANCE / unit.rating):
        found.internal_x_pu, found.other_reactance = Estimate(value, uncertainty), not bench_s_stands
    elif bench_s_stands:
        found.notes.append(
            f"its internal reactance does not show, so the voltage loop's ki rests on the bench's "
            f"{unit.internal_x:g} pu"
        )
    else:
        found.problems.append(
            "it has a voltage loop, and the internal reactance behind which that acts shows only roughly: "
            f"{value:.2g} ± {uncertainty:.2g} pu. Take it from the data sheet, or commission a neighbour in "
            "the same command"
        )


def _take_tau(
    found: InverterFindings, unit: Inverter, loop: LoopFit, spacing: float, active: Fit | None
) -> None:
    """Behind the loop, a short τ hardly shows in the voltage. The bench's then stands unless ruled out."""
    # A frequency read at the terminal has a lag of its own, which passes for τ.
    of_p = [Estimate(active.tau.value, active.tau.uncertainty + spacing)] if active else []
    value, uncertainty = min([loop.tau, *of_p], key=lambda tau: tau.uncertainty)
    is_rough = uncertainty > ROUGH * value or value < READINGS_PER_TAU * spacing
    if is_rough and abs(value - unit.tau) < 2 * max(uncertainty, spacing):
        leave_tau(found, spacing)
    else:
        found.tau_s = found.accept("tau_s", Estimate(value, max(uncertainty, loop.direct * spacing / 2)))
