"""All that the linear part of a site leaves out, bounded over given ranges of the signals.

A true gain λ·(1 + d) acts as a change of the set-point by d/(1 + d) of ω/λp, or of (r − v0)/λq. A true lag
τ·(1 + t) adds a share of that state's own rate to its equation.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from synthesis.check.interval import Interval, around, between, exact, stack
from synthesis.check.ramp.phasors import Phasor, PhasorRemainder
from synthesis.check.ramp.site.linear import SiteSignals, input_sizes
from synthesis.check.ramp.site.units import Site, column
from synthesis.check.ramp.squares import Squares
from synthesis.check.small_gain.linear import DIRECTIONS, Linear
from synthesis.check.small_gain.remainder import ErrorPaths, Uncertainty, sine_remainders


class Terminals:
    """The following inverters' terminals and currents, over given ranges of the signals."""

    def __init__(self, site: Site, signals: SiteSignals) -> None:
        count, re, im = len(site.followers), signals.voltage_re, signals.voltage_im
        self.size = ((1 + re).square() + im.square()).sqrt()
        """|V| over its start."""
        self.excess = im.square() / (self.size + 1 + re)
        """How far that is above 1 + Re t."""
        tangent = im / (1 + re)
        self.angle_remainder = -re * tangent - tangent * tangent.square() * between(0, 0.3334)
        parts = (signals.current_along[DIRECTIONS.index(axis) * count :][:count] for axis in ((1, 0), (0, 1)))
        self.moved = Phasor(*parts)
        self.leak = around(0.0, ((1 + self.size * site.v) / column(site.followers, "internal_x")).hi)
        """The plant's current source is an EMF behind a huge reactance, so it is off by at most this."""


class SiteRemainder(PhasorRemainder):
    def __init__(
        self, site: Site, squares: Squares, freedom: Uncertainty, traced: bool, dwells: bool
    ) -> None:
        circuit, count, followers = site.circuit, len(site.formers), site.followers
        p_set, q_set = (x[np.argsort(site.bench_order)] for x in (freedom.p_set, freedom.q_set))
        loads = (*freedom.loads, *circuit.nominal_ranges()[len(freedom.loads) :])
        formers = replace(freedom, p_set=p_set[:count], q_set=q_set[:count], loads=loads)
        super().__init__(site.net, squares, formers, traced, dwells)
        self._site = site
        self._droop_p, self._droop_q, v0 = (circuit.each(name) for name in ("droop_p", "droop_q", "v0"))

        # A unit that holds its terminal voltage has that for its reference, and the others their EMF.
        terminal_v = site.terminal_size * circuit.v
        reference = stack([circuit.v[site.plain], terminal_v[site.plain.stop :]])
        by_omega, by_voltage = (
            exact(np.full(count, circuit.omega)) / self._droop_p,
            (reference - v0) / self._droop_q,
        )
        self._by_omega, self._by_voltage = by_omega, by_voltage
        self._reset = site.machines.start + site.isochronous
        self._reset_rate = column(site.gensets, "reset_rate")[site.isochronous]
        # An isochronous governor's integral makes up whatever its nominal set-point lacks.
        held = np.isin(np.arange(count), self._reset).astype(float)
        start_p = (circuit.output.p + by_omega) * (1 - held) + circuit.each("p_set") * held
        self._set_p = p_set - stack([start_p, column(followers, "p_set")])
        self._set_q = q_set - stack([circuit.output.q + by_voltage, column(followers, "q_set")])
        none = np.zeros(len(followers))
        self.offsets = tuple(stack([x, none])[site.bench_order] for x in (by_omega, by_voltage))

        droop, others = self.rate_error[: len(site.droop)], input_sizes(site)["lags"] - 2 * len(site.droop)
        self._lag_error = stack([droop, droop, around(np.zeros(others), freedom.tau)])
        onto_buses = np.eye(len(site.net.buses))[:, site.bus]
        mismatch = site.to_bus.times(site.current).plus(site.admittance)
        self._drawn_mismatch = Phasor(*(-(onto_buses @ part) for part in mismatch))
        base = Phasor(exact(site.base_p) / site.v, -exact(column(followers, "q_set")) / site.v)
        self._wanted_mismatch = base.minus(site.current)
        ranges = [x.available_range or (x.available, x.available) for x in followers]
        self._least, self._most = np.reshape([(1e30, 1e30) if x[0] is None else x for x in ranges], (-1, 2)).T

    def error_paths(self, system: Linear) -> ErrorPaths:
        sizes, count = input_sizes(self._site), self._count
        first = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
        omega, lags, reference = (np.arange(system.rows[k].start, system.rows[k].stop) for k in (1, 3, 4))
        by_omega, by_reference = (self.gain_error / x for x in (self._droop_p, self._droop_q))
        own, reset = np.arange(count), self._reset
        paths: tuple[tuple[Any, Any, Interval], ...] = (
            (omega, first["set_p"] + own, by_omega),
            (reference, first["set_q"] + own, by_reference),
            (lags, first["lags"] + np.arange(len(lags)), self._lag_error),
            (omega[reset], first["reset"] + np.arange(len(reset)), by_omega[reset] * self._reset_rate),
        )
        rows, columns, errors = zip(*paths, strict=True)
        return ErrorPaths(np.concatenate(rows), np.concatenate(columns), stack(errors).size)

    def __call__(self, signals: Any) -> Interval:
        site, none = self._site, np.zeros(len(self._site.followers))
        drawn = Phasor(signals.drawn_re, signals.drawn_im).plus(self._drawn_mismatch)
        p, q, rest, loads = self._network(signals, drawn)
        along, across = site.terminal_size + signals.terminal_along, signals.terminal_across
        voltage = across.square() / ((along.square() + across.square()).sqrt() + along)

        terminals = Terminals(site, signals)
        wanted, injected = self._wanted(signals, terminals), self._injected(signals, terminals)
        lags = stack([np.zeros(len(signals.lags.lo) - 2 * len(none)), *wanted])
        set_p, set_q, error = self._set_p, self._set_q, self._by_omega * self.gain_error
        if not self._traced:
            error += signals.omega / self._droop_p * self.gain_error
            set_p += stack([error, none])
            set_q += stack([(signals.reference / self._droop_q + self._by_voltage) * self.gain_error, none])
            lags += signals.lags * self._lag_error
        reset = (error - self._by_omega)[self._reset] * self._reset_rate
        return stack(
            [
                *(p, q, *rest, *loads.plus(self._drawn_mismatch), set_p, set_q, voltage, lags, reset),
                *(self._shortfall(signals), terminals.angle_remainder, *injected),
                *(self._tie_omega, self._tie_voltage),
            ]
        )

    def _shortfall(self, signals: SiteSignals) -> Interval:
        """min(Pset, available), less what it is at the start and less the move of Pset."""
        nominal = column(self._site.followers, "p_set")
        over = signals.asked_p + nominal - between(self._least, self._most)
        return exact(nominal) - self._site.base_p - between(np.maximum(over.lo, 0), np.maximum(over.hi, 0))

    def _wanted(self, signals: SiteSignals, terminals: Terminals) -> Phasor:
        """The wanted current is conj(S)·F/v°, with F = exp(jε)/|1 + t|. This is it beyond its tangent."""
        site, error, size = self._site, signals.pll_error, terminals.size
        versine, lag = sine_remainders(error)
        rise = signals.voltage_re + terminals.excess
        bent = Phasor((rise.square() - versine) / size - terminals.excess, (lag - rise * error) / size)
        change = Phasor(-(rise + versine) / size, (error + lag) / size)
        moved = Phasor(signals.wanted_p / site.v, -signals.wanted_q / site.v).plus(self._wanted_mismatch)
        return site.current.times(bent).plus(moved.times(change)).plus(self._wanted_mismatch)

    def _injected(self, signals: SiteSignals, terminals: Terminals) -> Phasor:
        """c·exp(jψ) beyond its tangent."""
        versine, lag = sine_remainders(signals.pll_angle)
        turned = terminals.moved.times(Phasor(-versine, signals.pll_angle + lag))
        return turned.plus(self._site.current.times(Phasor(-versine, lag))).plus(
            Phasor(terminals.leak, terminals.leak)
        )
