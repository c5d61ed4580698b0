"""A site's units in groups, and the state in which each starts.

The units that form the grid are the sources of `phasors`. A following inverter is a current that its bus
draws: an impedance load stands for it at the start, and whatever it draws beyond that joins the bus's w.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flint import acb

from plant.grid import Grid, GridError, Inverter, Load
from plant.network import Real
from plant.powerflow import equilibrium
from plant.units.following import FollowingInverter
from plant.units.genset import Genset
from plant.units.regfm import RegfmInverter, VoltageLoop
from synthesis.check.interval import Interval, enclose, exact
from synthesis.check.network import ball
from synthesis.check.proof import FalseCertificate
from synthesis.check.ramp.phasors import Phasor, Reduced
from synthesis.check.small_gain.circuit import Circuit

_MOST_UNITS = 24
"""The proof has a signal for each pair of units."""


def is_site(grid: Grid) -> bool:
    """Whether a connected unit is anything but a plain droop inverter."""
    return any(unit.connected and type(unit) is not Inverter for unit in grid.inverters)


def column(units: Sequence[object], name: str) -> Real:
    """One parameter of each unit."""
    return np.array([getattr(unit, name) for unit in units], float).reshape(len(units))


class Site:
    """`units` are in the order: plain droop, with a voltage loop, gensets, following."""

    def __init__(self, grid: Grid) -> None:
        connected = [unit for unit in grid.inverters if unit.connected]
        for unit in connected:
            if type(unit) not in (Inverter, RegfmInverter, Genset, FollowingInverter) or unit.has_curves:
                raise FalseCertificate(
                    f"the proof has no equations for the curves or limiters of {unit.name}"
                )
        if len(connected) > _MOST_UNITS:
            raise FalseCertificate(
                f"the proof covers at most {_MOST_UNITS} units with gensets, followers or voltage loops"
            )
        self.gensets = [unit for unit in connected if isinstance(unit, Genset)]
        self.followers = [unit for unit in connected if isinstance(unit, FollowingInverter)]
        looped = {
            x.name: x.voltage_loop for x in connected if isinstance(x, RegfmInverter) and x.voltage_loop
        }
        self.loops: list[VoltageLoop] = list(looped.values())
        droop = [unit for unit in connected if not isinstance(unit, Genset | FollowingInverter)]
        self.droop = sorted(droop, key=lambda unit: unit.name in looped)
        self.formers = [*self.droop, *self.gensets]
        self.units = [*self.formers, *self.followers]
        if not self.formers:
            raise FalseCertificate("the proof needs a genset or a grid-forming inverter beside the source")
        names = [unit.name for unit in self.units]
        self.bench_order = np.array([names.index(unit.name) for unit in connected])
        """Where each of the bench's connected units stands in `units`."""
        self.plain, self.looped = (
            np.s_[: len(droop) - len(looped)],
            np.s_[len(droop) - len(looped) : len(droop)],
        )
        self.machines = np.s_[len(droop) : len(self.formers)]
        self.isochronous = np.flatnonzero(column(self.gensets, "reset_rate"))
        """Among the gensets."""

        try:
            start = equilibrium(grid)
        except GridError as error:
            raise FalseCertificate(str(error)) from None
        admittances = []
        for unit in self.followers:
            k, at_bus = grid.index(unit.name), abs(start.bus_voltages[unit.bus])
            power = complex(start.p[k], start.q[k])
            admittances.append(
                -((power - unit.coupling * abs(power / start.v[k]) ** 2) / at_bus**2).conjugate()
            )
        stand_ins = (
            Load(x.bus, y.conjugate(), "impedance") for x, y in zip(self.followers, admittances, strict=True)
        )
        self.circuit = Circuit(replace(grid, inverters=tuple(self.formers), loads=(*grid.loads, *stand_ins)))
        self.net = net = Reduced(self.circuit)

        own = net.start.at(np.s_[: len(self.formers)])
        self.terminal = Phasor(1 + net.inner * own.im, -net.inner * own.re)
        self.terminal_size = (self.terminal.re.square() + self.terminal.im.square()).sqrt()
        """Each forming unit's terminal voltage over its EMF, and the magnitude of that."""
        self._start_followers(admittances)

    def _start_followers(self, admittances: Sequence[complex]) -> None:
        """Each one's phasors are turned so that its terminal voltage starts real."""
        self.bus = np.array([self.net.buses.index(unit.bus) for unit in self.followers], int)
        at_bus = [ball(self.circuit.bus_voltages[unit.bus]) for unit in self.followers]
        currents = [-ball(y) * u for y, u in zip(admittances, at_bus, strict=True)]
        couplings = [ball(unit.coupling) for unit in self.followers]
        terminals = [u + z * i for u, z, i in zip(at_bus, couplings, currents, strict=True)]
        turns = [voltage / abs(voltage) for voltage in terminals]
        self.v = _parts([acb(abs(voltage)) for voltage in terminals]).re
        self.angle = _parts([acb(voltage.arg()) for voltage in terminals]).re
        self.current = _parts([i / turn for i, turn in zip(currents, turns, strict=True)])
        self.admittance = _parts([ball(y) for y in admittances])
        """Of the load that stands for it."""
        self.to_bus = _parts([turn / u for turn, u in zip(turns, at_bus, strict=True)])
        """Takes its current to the bus's w."""
        self.by_bus = _parts([u / voltage for u, voltage in zip(at_bus, terminals, strict=True)])
        self.by_current = _parts([z / abs(voltage) for z, voltage in zip(couplings, terminals, strict=True)])
        """The terminal voltage's relative change is these times the bus's, and times the current's change."""
        self.base_p = np.array(
            [x.p_set if x.available is None else min(x.p_set, x.available) for x in self.followers]
        )
        """The P that it is to deliver at the start."""


def _parts(balls: Sequence[acb]) -> Phasor:
    if not balls:
        return Phasor(exact(np.zeros(0)), exact(np.zeros(0)))
    return Phasor(enclose(x.real for x in balls), enclose(x.imag for x in balls))


def upright(values: Interval | Real) -> Interval:
    """As a column, which scales the rows of linear forms."""
    return exact(values)[:, None]
