"""`ramp`'s argument for a site: a bench with gensets, following inverters or voltage loops.

The network is that of `phasors`. Each kind of unit adds its own linear equations (`linear`), and all that
they leave out is bounded as inputs (`remainder`). Clamps are proven to stay idle.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from plant.grid import KNEE, Grid
from plant.network import Real
from synthesis.check.interval import Interval, exact, stack
from synthesis.check.proof import FalseCertificate
from synthesis.check.ramp.phasors import Phasor, PhasorLoop
from synthesis.check.ramp.site.linear import linearise
from synthesis.check.ramp.site.remainder import SiteRemainder, Terminals
from synthesis.check.ramp.site.units import Site, column, is_site
from synthesis.check.small_gain.circuit import Circuit
from synthesis.check.small_gain.linear import Linear
from synthesis.check.small_gain.loop import FAN, StateBounds
from synthesis.check.small_gain.remainder import ControlInputs, Uncertainty, sine_remainders
from synthesis.problem import Limits

__all__ = ["SiteLoop", "is_site"]


class SiteLoop(PhasorLoop):
    def _circuit_of(self, grid: Grid) -> Circuit:
        self.site = Site(grid)
        return self.site.circuit

    def linearise(self) -> Linear:
        self.net = self.site.net
        system, self.squares = linearise(self.site)
        return system

    def set_point_gain(self) -> Interval:
        return exact(np.ones(2 * len(self.units)))

    def one_rating(self) -> Real:
        return np.tile(self.circuit.each("rating"), 2)

    def remainder(self, freedom: Uncertainty, traced: bool = False, dwells: bool = False) -> ControlInputs:
        return SiteRemainder(self.site, self.squares, freedom, traced, dwells)

    def state_bounds(self, signals: Any) -> StateBounds:
        site, formers, terminals = self.site, super().state_bounds(signals), Terminals(self.site, signals)
        voltage, current = terminals.size * site.v, site.current.plus(terminals.moved)
        size = exact(np.zeros(0))
        if site.followers:
            size = FAN.farthest(FAN.point(*site.current) + FAN.rows(signals.current_along)) + terminals.leak
        versine, lag = sine_remainders(signals.pll_error)
        turned = Phasor(1 - versine, signals.pll_error + lag).times(Phasor(current.re, -current.im))
        p, q = ((part + terminals.leak) * voltage for part in turned)
        frame = signals.angle[self.net.frame[len(site.formers) :][site.bus]]
        own = frame + site.angle + signals.voltage_im + terminals.angle_remainder
        angle = stack([self.terminal_angles(signals), own])[site.bench_order]

        def both(of_formers: Interval, of_followers: Interval) -> Interval:
            return stack([of_formers, of_followers])[site.bench_order]

        return StateBounds(
            voltage=both(formers.voltage, voltage),
            omega=both(formers.omega, signals.pll_omega + self.circuit.omega),
            current=both(formers.current, size / column(site.followers, "rating")),
            angle=(angle - angle[0]) * np.append(0.0, np.ones(len(self.units) - 1)),
            p=both(formers.p, p),
            q=both(formers.q, q),
        )

    def hold(self, bounds: StateBounds, signals: Any, limits: Limits) -> None:
        super().hold(bounds, signals, limits)
        site = self.site
        for unit, lowest in zip(self.units, bounds.voltage.lo, strict=True):
            if not (unit.forms_grid or lowest > KNEE):
                raise FalseCertificate(f"the voltage of {unit.name} cannot be shown to stay above {KNEE} pu")
        start = self.circuit.v[site.looped]
        for values in ((1 + signals.level[site.looped]) * start, signals.integral + start):
            idle = (values.lo > 0) & (values.hi < column(site.loops, "highest_emf"))
            for index in np.flatnonzero(~idle):
                raise FalseCertificate(
                    f"the voltage loop of {site.droop[site.looped][index].name} cannot be shown to stay "
                    f"below its highest EMF of {site.loops[index].highest_emf:g} pu"
                )
