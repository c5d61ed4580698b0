"""The linear part of a site: the equations of `plant.units` about the start, in deviations.

p, q and V are the changes at a forming unit's terminal, and u and s those of its set-points of P and Q.

    droop         τ·x' = λp(u − p) − ω      τ·y' = λq(s − q) − r
                  ω = x and r = y, plus λp·u and λq·s if direct. Without a voltage loop, the EMF is r
    voltage loop  τ·m' = V − m              n' = ki(r − m)            EMF = kp(r − m) + n
    genset        M·ω' = Pm − p             τ·Pm' = u + z − ω/λp − Pm         z' = −ω/(λp·Tr), if isochronous
                  Te·f = λq(s − q) − V      Td·l' = a·p − b·q − l
                  EMF' = f·cos + l'·sin + ω'/ω0                     θ' = ω − l'·cos + f·sin

A following inverter has the current c in its PLL's frame, whose angle is ψ ahead of the frame of its bus. Its
terminal voltage changes by the share t, and leads the PLL by ε.

    ε = Im t − ψ          angle' = ε/Tp            Tf·ω' = ε/Tp − ω
    τ·c' = c°(jε − Re t) + conj(u + js)/v° − c     injected = c + j·c°·ψ

Each equation has a further input for all that this leaves out (`remainder`).
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from plant.network import Real
from plant.units.following import FREQUENCY_S, PLL_S
from plant.units.regfm import CLAMP_S
from synthesis.check.interval import Interval, exact, stack
from synthesis.check.ramp.phasors import Phasor, network_forms, network_signals
from synthesis.check.ramp.site.units import Site, column, upright
from synthesis.check.ramp.squares import Squares
from synthesis.check.small_gain.linear import DIRECTIONS, Forms, Linear


class SiteSignals(NamedTuple):
    """Deviations from the start. The first eleven are those of `phasors`, for the forming units."""

    angle: Interval
    omega: Interval
    level: Interval
    lags: Interval
    """τ times the rate of each state that has the lag τ: x, y, m, Pm, and the two parts of c."""
    reference: Interval
    """r."""
    along: Interval
    in_phase: Interval
    bus_re: Interval
    bus_im: Interval
    apart: Interval
    axes: Interval
    terminal_along: Interval
    terminal_across: Interval
    """The change of each forming unit's terminal voltage, along its start and across it, over the EMF's."""
    integral: Interval
    """Of each voltage loop: n, and what it would gain in the time of its clamp."""
    drawn_re: Interval
    drawn_im: Interval
    """What the following inverters add to each bus's w."""
    pll_omega: Interval
    pll_error: Interval
    pll_angle: Interval
    """ω, ε and ψ."""
    voltage_re: Interval
    voltage_im: Interval
    """t."""
    current_along: Interval
    """c, along each of `DIRECTIONS` in turn."""
    asked_p: Interval
    wanted_p: Interval
    wanted_q: Interval
    """u as it is set; u as far as the power is available; and s."""


def input_sizes(site: Site) -> dict[str, int]:
    """The groups of inputs, in their order. The first six are those of `phasors`."""
    count, buses, followers = len(site.formers), len(site.net.buses), len(site.followers)
    return {
        **dict.fromkeys(("p", "q"), count),
        **dict.fromkeys(("rest_re", "rest_im"), count + buses),
        **dict.fromkeys(("load_re", "load_im"), buses),
        **dict.fromkeys(("set_p", "set_q"), len(site.units)),
        "voltage": count,
        "lags": 2 * len(site.droop) + len(site.loops) + len(site.gensets) + 2 * followers,
        "reset": len(site.isochronous),
        **dict.fromkeys(("shortfall", "pll", "injected_re", "injected_im"), followers),
        **dict.fromkeys(("tie_omega", "tie_level"), site.circuit.tied),
    }


class _SiteForms(Forms):
    """`state` and `input` have the linear forms of each group, by name."""

    def __init__(self, site: Site, states: Mapping[str, int]) -> None:
        inputs, buses = input_sizes(site), len(site.net.buses)
        sizes = [*states.values(), *inputs.values(), buses, buses]
        *parts, bus_re, bus_im = np.split(np.eye(sum(sizes)), list(accumulate(sizes[:-1])))
        self.state = {name: exact(part) for name, part in zip(states, parts, strict=False)}
        plain: dict[str, Real] = dict(zip(inputs, parts[len(states) :], strict=True))
        self.input = {name: exact(part) for name, part in plain.items()}
        self.inputs = [plain[name] for name in ("rest_re", "rest_im", "load_re", "load_im")]
        self.fixed = [bus_re, bus_im]
        self.angle = np.vstack([np.zeros(sum(sizes)), parts[0]])
        self.set_points = np.vstack([plain[name][site.bench_order] for name in ("set_p", "set_q")])
        self._states, self._free = sum(states.values()), sum(sizes) - 2 * buses
        self._solved = exact(np.zeros((0, self._free)))


def linearise(site: Site) -> tuple[Linear, Squares]:
    circuit, net, followers, gensets = site.circuit, site.net, site.followers, site.gensets
    count, droop, following = len(site.formers), np.s_[: len(site.droop)], np.s_[len(site.formers) :]
    sizes = {
        "angle": count + circuit.tied - 1,
        **dict.fromkeys(("x", "y"), len(site.droop)),
        **dict.fromkeys(("m", "n"), len(site.loops)),
        **dict.fromkeys(("speed", "emf", "mechanical", "damper"), len(gensets)),
        "reset": len(site.isochronous),
        **dict.fromkeys(("pll_angle", "pll_omega", "c_re", "c_im"), len(followers)),
    }
    forms = _SiteForms(site, sizes)
    x, w = forms.state, forms.input
    droop_p, droop_q, direct = (
        upright(column(site.formers, key)) for key in ("droop_p", "droop_q", "direct")
    )
    kp, ki = (upright(column(site.loops, key)) for key in ("kp", "ki"))

    omega = stack([x["x"] + (direct * droop_p * w["set_p"][:count])[droop], x["speed"]])
    reference = x["y"] + (direct * droop_q * w["set_q"][:count])[droop]
    loop_error = reference[site.looped] - x["m"]
    emf = stack([reference[site.plain], kp * loop_error + x["n"], x["emf"]])
    level = stack([emf / upright(circuit.v), w["tie_level"]])

    start, bus = _upright(site.current), Phasor(*(exact(part[site.bus]) for part in forms.fixed))
    current = Phasor(x["c_re"], x["c_im"])
    slip = x["pll_angle"] - forms.angle[net.frame[count:][site.bus]]
    injected = current.plus(Phasor(w["injected_re"] - start.im * slip, w["injected_im"] + start.re * slip))
    taken = _upright(site.to_bus).times(injected).plus(_upright(site.admittance).times(bus))
    onto_buses = np.eye(len(net.buses))[:, site.bus]
    drawn = Phasor(*(-(onto_buses @ part) for part in taken))
    voltage = _upright(site.by_bus).times(bus).plus(_upright(site.by_current).times(injected))
    error = voltage.im + w["pll"] - slip
    wanted_p, wanted_q, v = w["set_p"][following] + w["shortfall"], w["set_q"][following], upright(site.v)
    wanted = start.times(Phasor(-voltage.re, error)).plus(Phasor(wanted_p / v, -wanted_q / v))

    network = network_forms(net, forms, level, drawn)
    p, q = network.power.p + w["p"], network.power.q + w["q"]
    inner, axis, size = upright(net.inner), _upright(site.terminal), upright(site.terminal_size)
    moved = Phasor(level[:count] + inner * network.z.im[:count], -inner * network.z.re[:count])
    along, across = (part / size for part in moved.times(Phasor(axis.re, -axis.im)))
    terminal = (along + w["voltage"]) * upright(circuit.v)

    by_p, by_q, machines = (
        droop_p * (w["set_p"][:count] - p),
        droop_q * (w["set_q"][:count] - q),
        site.machines,
    )
    of_isochronous = np.eye(len(gensets))[:, site.isochronous]
    governor = x["speed"] / droop_p[machines]
    pulls = {
        "x": by_p[droop] - omega[droop],
        "y": by_q[droop] - reference,
        "m": terminal[site.looped] - x["m"],
        "mechanical": w["set_p"][machines] + of_isochronous @ x["reset"] - governor - x["mechanical"],
        "c_re": wanted.re - current.re,
        "c_im": wanted.im - current.im,
    }
    lags = stack(pulls.values()) + w["lags"]
    lagging = [*site.droop, *site.droop, *site.droop[site.looped], *gensets, *followers, *followers]
    slopes, ends = (
        lags / upright(column(lagging, "tau")),
        accumulate((sizes[name] for name in pulls), initial=0),
    )
    rates = {name: slopes[first : first + sizes[name]] for name, first in zip(pulls, ends, strict=False)}

    def of_gensets(name: str) -> Interval:
        return upright(np.array([unit.parameter(name) for unit in gensets], float))

    rates["n"] = ki * loop_error
    rates["speed"] = (x["mechanical"] - p[machines]) / of_gensets("inertia")
    field = (by_q - terminal)[machines] / of_gensets("exciter_tau")
    cos, sin = of_gensets("lag_cos"), of_gensets("lag_sin")
    damper = of_gensets("lag_by_p") * p[machines] - of_gensets("lag_by_q") * q[machines] - x["damper"]
    rates["damper"] = damper / of_gensets("lag_tau")
    rates["emf"] = cos * field + sin * rates["damper"] + rates["speed"] / of_gensets("nominal_omega")
    rates["reset"] = w["reset"] - (of_gensets("reset_rate") * governor)[site.isochronous]
    turning = stack([omega[droop], x["speed"] - cos * rates["damper"] + sin * field, w["tie_omega"]])
    rates["angle"] = turning[1:] - turning[0]
    rates["pll_angle"] = error / PLL_S - turning[0]
    rates["pll_omega"] = (error / PLL_S - x["pll_omega"]) / FREQUENCY_S
    motion = forms.split(*(rates[name] for name in sizes))

    rating = column(site.units, "rating")[site.bench_order]
    moves = forms.set_points * np.append(rating, rating / 3)[:, None]
    of_network, squares = network_signals(net, forms, network, motion, moves, w["tie_omega"], level)
    signals = (
        *(forms.angle, omega, level, lags, stack([reference, by_q[machines]]), *of_network),
        *(along, across, x["n"] + rates["n"] * CLAMP_S, *drawn, x["pll_omega"], error, slip, *voltage),
        stack(current.re * a + current.im * b for a, b in DIRECTIONS),
        *(w["set_p"][following], wanted_p, wanted_q),
    )
    return forms.system(motion, signals, np.zeros(0), SiteSignals), squares


def _upright(phasor: Phasor) -> Phasor:
    return phasor.at(np.s_[:, None])
