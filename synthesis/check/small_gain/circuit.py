"""The network about the state V° in which a run starts, in intervals.

Nodes are the connected inverters' sources, then the live buses, then the terminals that have an internal
reactance behind them; any other terminal is its source. Branches are the couplings, then the lines, then
the internal reactances. A `[[source]]` that the inverters are tied to adds the last node and the last branch.

A branch of series admittance y, with voltages v₁ and v₂ at its ends and the angle θ between them, takes

    S₁, S₂ = conj(y)·(±((v₁² − v₂²)/2 − j·flow) + loss)
    flow = v₁·v₂·sin θ        loss = (v₁ − v₂)²/2 + v₁·v₂·(1 − cos θ)

from its two nodes. V° is whatever the power flow gave. It need not be exact: its mismatch is carried along.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from flint import acb, arb

from plant.grid import Grid, GridError, Source
from plant.network import Real
from plant.powerflow import equilibrium
from synthesis.check.interval import Interval, between, enclose, exact
from synthesis.check.network import ball
from synthesis.check.proof import FalseCertificate
from synthesis.problem import LoadRange


class Power(NamedTuple):
    p: Interval
    q: Interval


def ties(grid: Grid) -> tuple[Source, ...]:
    """The source that the inverters are tied to, if there is one."""
    found = tuple(grid.sources[index] for index in grid.ties())
    if len(found) > 1:
        raise FalseCertificate(
            f"the proof covers one connected [[source]], but {found[0].name} and {found[1].name} are joined: "
            "nothing keeps them in step. Connect one at a time"
        )
    return found


class Circuit:
    def __init__(self, grid: Grid) -> None:
        grid = replace(grid, sources=ties(grid))
        try:
            start = equilibrium(grid)
        except GridError as error:
            raise FalseCertificate(str(error)) from None
        on = [index for index, unit in enumerate(grid.inverters) if unit.connected]
        self.grid, self.buses = grid, grid.live_buses()
        self.units = [grid.inverters[index] for index in on]
        self.direct = np.array([unit.direct for unit in self.units])
        behind = [index for index, unit in enumerate(self.units) if unit.internal_x]
        self.terminal = np.arange(len(on))
        self.terminal[behind] = len(on) + len(self.buses) + np.arange(len(behind))
        self.omega, self.v = start.omega, np.abs(start.voltages[on])
        """`v` is the sources'."""
        self._node = node = {bus: len(on) + index for index, bus in enumerate(self.buses)}
        self.source_angle, self.bus_voltages = np.angle(start.voltages[on]), start.bus_voltages
        voltages = [arb(v) * acb(0, angle).exp() for v, angle in zip(self.v, self.source_angle, strict=True)]
        voltages += [ball(start.bus_voltages[bus]) for bus in self.buses]
        for index in behind:
            unit = self.units[index]
            inner, outer = ball(1j * unit.internal_x), ball(unit.coupling)
            voltages.append((voltages[index] * outer + voltages[node[unit.bus]] * inner) / (inner + outer))
        voltages += [ball(voltage) for voltage in start.source_voltages]
        self.tied = len(grid.sources)
        self.tie_voltages = start.source_voltages
        self.bus_v = enclose(abs(voltage) for voltage in voltages[len(on) :])
        """At every node but the inverters' sources."""
        self.balanced = np.tile(np.arange(len(self.bus_v.lo)) < len(self.bus_v.lo) - self.tied, 2)
        """Of those nodes' P and then Q, the ones that add up to 0: all but a tied source's."""
        self.terminal_v = enclose(abs(voltages[k]) for k in self.terminal)
        self.angle = enclose((voltages[k] / voltages[self.terminal[0]]).arg() for k in self.terminal)

        tie_nodes = range(len(voltages) - self.tied, len(voltages))
        lines = [line for line in grid.lines if line.closed and line.start in node]
        self.first = np.array([*self.terminal, *(node[line.start] for line in lines), *behind, *tie_nodes])
        self.second = np.array(
            [node[unit.bus] for unit in self.units]
            + [node[line.end] for line in lines]
            + list(self.terminal[behind])
            + [node[tie.bus] for tie in grid.sources]
        )
        """The nodes at each branch's ends."""
        taps = [acb(1)] * len(on) + [ball(line.tap) for line in lines] + [acb(1)] * (len(behind) + self.tied)
        near = [voltages[k] / tap for k, tap in zip(self.first, taps, strict=True)]
        far = [voltages[k] for k in self.second]
        turns = [one * two.conjugate() / abs(one * two) for one, two in zip(near, far, strict=True)]
        self.v1, self.v2 = enclose(map(abs, near)), enclose(map(abs, far))
        self.cos, self.sin = _parts(turns)
        impedances = [unit.coupling for unit in self.units] + [line.impedance for line in lines]
        impedances += [1j * self.units[index].internal_x for index in behind]
        impedances += [tie.impedance for tie in grid.sources]
        self.series = _parts([1 / ball(impedance).conjugate() for impedance in impedances])
        """conj(y)."""

        fixed = [acb(0)] * len(voltages)
        for index, line in enumerate(lines, len(on)):
            for k, voltage in ((self.first[index], near[index]), (self.second[index], far[index])):
                fixed[k] += ball(line.charging).conjugate() / 2 * abs(voltage) ** 2
        for shunt in grid.shunts:
            if shunt.bus in node:
                fixed[node[shunt.bus]] += (
                    ball(shunt.admittance).conjugate() * abs(voltages[node[shunt.bus]]) ** 2
                )
        self.shunts = _parts(fixed[len(on) :])
        """What shunts and line charging take from each bus at the start."""
        taken, sent = [acb(0)] * len(voltages), []
        for k, m, one, two, impedance in zip(self.first, self.second, near, far, impedances, strict=True):
            current = ((one - two) / ball(impedance)).conjugate()
            sent.append(one * current)
            taken[k] += one * current
            taken[m] -= two * current
        self.taken = _parts(taken)
        """What the branches take from each node at the start."""
        self.output = _parts(sent[: len(on)])
        """P° and Q°, at the terminals."""
        self.impedances = self.nominal("impedance")

    def each(self, name: str) -> Real:
        """A parameter of every connected inverter."""
        return np.array([getattr(unit, name) for unit in self.units], float)

    def nominal(self, model: str) -> Power:
        """What each bus's loads of one model draw at the start."""
        return self.loads(self.nominal_ranges(), model)

    def nominal_ranges(self) -> list[LoadRange]:
        return [LoadRange((x.power.real,) * 2, (x.power.imag,) * 2) for x in self.grid.loads]

    def loads(self, ranges: Sequence[LoadRange], model: str) -> Power:
        """What each bus's loads of one model may draw at its starting voltage."""
        place, ends = np.zeros((len(self.bus_v.lo), len(ranges))), np.zeros((len(ranges), 4))
        for index, (load, allowed) in enumerate(zip(self.grid.loads, ranges, strict=True)):
            if load.model == model and load.bus in self._node:
                place[self._node[load.bus] - len(self.units), index] = 1
                ends[index] = *allowed.p, *allowed.q
        scale = self.bus_v.square() if model == "impedance" else exact(1.0)
        p, q = between(ends[:, 0], ends[:, 1]), between(ends[:, 2], ends[:, 3])
        return Power(place @ p * scale, place @ q * scale)


def _parts(balls: Sequence[acb]) -> Power:
    return Power(enclose(x.real for x in balls), enclose(x.imag for x in balls))
