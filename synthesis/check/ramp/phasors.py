"""The network as it is seen from the sources, where it is linear in phasors.

`box` leaves a nonlinear term in every branch, and must let each do its worst alone. Here each output z is a
current or a load's voltage, turned back by the angle θr of its nearest source r. With the sources at
Ej°·(1 + ej)·exp(jθj),

    z = Σ T·(1 + ej)·exp(j(θj − θr)) + Σ R·w·exp(j(θs − θr))

where w is what a bus's loads draw beyond their nominal admittance, turned back by its own nearest source s.
So what is not linear depends only on angles between sources. That is far tighter, and costs a signal for each
pair of inverters. A current is scaled by conj(E°), so that a source sends (1 + e)·conj(z); a voltage by 1/V°.
A tied `[[source]]` is one more source, the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, ctx
from numpy.typing import NDArray

from plant.network import Real
from synthesis.check.interval import Interval, between, enclose, exact, stack
from synthesis.check.network import ball, wiring
from synthesis.check.ramp.squares import Squares, spread
from synthesis.check.small_gain.circuit import Circuit, Power
from synthesis.check.small_gain.linear import DIRECTIONS, Forms, Linear
from synthesis.check.small_gain.loop import FAN, Loop, StateBounds
from synthesis.check.small_gain.remainder import ControlInputs, Uncertainty, sine_remainders
from synthesis.problem import LoadRange

_BITS = 128
_TYPICAL = 0.1
"""The share of ratings and loads for which the axes of the squares are chosen."""
_MOST_SQUARED = 40
"""Inverters times loaded buses. Beyond it, squares of the loads' terms would take too long."""


class Phasor(NamedTuple):
    re: Interval
    im: Interval

    def times(self, other: Phasor) -> Phasor:
        return Phasor(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def plus(self, other: Phasor) -> Phasor:
        return Phasor(self.re + other.re, self.im + other.im)

    def minus(self, other: Phasor) -> Phasor:
        return Phasor(self.re - other.re, self.im - other.im)

    def at(self, index: Any) -> Phasor:
        return Phasor(self.re[index], self.im[index])

    def summed(self) -> Phasor:
        """Along each row."""
        ones = np.ones(self.re.lo.shape[1])
        return Phasor(self.re @ ones, self.im @ ones)


class PhasorSignals(NamedTuple):
    """Deviations from the start."""

    angle: Interval
    omega: Interval
    level: Interval
    """e, of the sources."""
    omega_rate: Interval
    level_rate: Interval
    along: Interval
    """The currents' z, along each of `DIRECTIONS` in turn."""
    in_phase: Interval
    """The part of each terminal's voltage that is in phase with its source, over v°."""
    bus_re: Interval
    bus_im: Interval
    apart: Interval
    """θj − θr, by r and then j."""
    axes: Interval
    """The further signals of `Squares`, for the terms of second order."""


class Reduced:
    """T and R, with a row for each inverter's current and then for each loaded bus's voltage."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, count = circuit, len(circuit.units)
        self.buses = sorted({load.bus for load in circuit.grid.loads} & set(circuit.buses))
        self.squared = len(self.buses) if count * len(self.buses) <= _MOST_SQUARED else 0
        """How many of those have their w in the terms of second order: all or none."""
        self.rows = [circuit.buses.index(bus) for bus in self.buses]
        with ctx.workprec(_BITS):
            turns = zip(circuit.v, circuit.source_angle, strict=True)
            at_bus = [ball(circuit.bus_voltages[bus]) for bus in self.buses]
            sources = [arb(v) * acb(0, angle).exp() for v, angle in turns]
            gains = self._gains(sources + [ball(x) for x in circuit.tie_voltages], at_bus)
        flat, ends = [x for row in gains for x in row], count + circuit.tied
        shape = np.arange(len(flat)).reshape(len(gains), -1)
        both = Phasor(enclose(x.real for x in flat), enclose(x.imag for x in flat)).at(shape)
        self.t, self.r = both.at(np.s_[:, :ends]), both.at(np.s_[:, ends:])
        nearest = np.hypot(self.t.re.mid, self.t.im.mid)[count:].argmax(axis=1)
        self.frame = np.concatenate([np.arange(count), nearest])
        self.start = self.t.summed()
        self.power, self.impedance = (self.drawn(circuit.nominal_ranges(), x) for x in ("power", "impedance"))
        self.inner = exact(circuit.each("internal_x")) / exact(circuit.v).square()

    def drawn(self, ranges: Sequence[LoadRange], model: str) -> Phasor:
        """The admittance that each bus's loads of one model may have at its starting voltage."""
        p, q = (
            part[self.rows] / self.circuit.bus_v[self.rows].square()
            for part in self.circuit.loads(ranges, model)
        )
        return Phasor(p, -q)

    def steps(self, ranges: Sequence[LoadRange]) -> tuple[Phasor, Phasor]:
        """What each bus's impedance loads, and its power loads, may add to their nominal admittance."""
        impedance, power = (self.drawn(ranges, model) for model in ("impedance", "power"))
        return impedance.minus(self.impedance), power.minus(self.power)

    def _gains(self, sources: list[acb], at_bus: list[acb]) -> list[list[acb]]:
        grid, units = self.circuit.grid, self.circuit.units
        node = {bus: index for index, bus in enumerate(self.circuit.buses)}
        nodal, fed = wiring(grid, node), acb_mat(len(node), len(sources) + len(at_bus))
        behind = [1 / (ball(unit.coupling) + ball(1j * unit.internal_x)) for unit in units]
        behind += [1 / ball(tie.impedance) for tie in grid.sources]
        for index, bus in enumerate([unit.bus for unit in units] + [tie.bus for tie in grid.sources]):
            nodal[node[bus], node[bus]] += behind[index]
            fed[node[bus], index] = behind[index] * sources[index]
        for index, (bus, voltage) in enumerate(zip(self.buses, at_bus, strict=True), len(sources)):
            fed[node[bus], index] = -voltage
            for load in grid.loads:
                if load.bus == bus:
                    scale = abs(voltage) ** 2 if load.model == "power" else 1
                    nodal[node[bus], node[bus]] += ball(load.power).conjugate() / scale
        solved, columns = nodal.solve(fed, algorithm="precond"), range(fed.ncols())
        currents = [
            [
                ((source if k == i else 0) - solved[node[unit.bus], k]) * y * source.conjugate()
                for k in columns
            ]
            for i, (unit, source, y) in enumerate(zip(units, sources, behind, strict=False))
        ]
        return currents + [
            [solved[row, k] / v for k in columns] for row, v in zip(self.rows, at_bus, strict=True)
        ]


class NetworkForms(NamedTuple):
    """The network's answer to the sources, as linear forms."""

    z: Phasor
    drawn: Phasor
    """Each bus's w."""
    power: Power
    """The tangents of each inverter's P and Q."""


def linearise(net: Reduced) -> tuple[Linear, Squares]:
    """The linear part of a bench of droop inverters.

    The inputs after w_p and w_q are the two parts of each z's remainder, and those of each bus's w beyond its
    tangent. What a current's remainder does to its inverter's filter is counted in w_p and w_q, where terms
    can cancel.
    """
    circuit = net.circuit
    count, buses = len(circuit.units), len(net.buses)
    forms = Forms(circuit, (*[count + buses] * 2, buses, buses), (buses,))
    network = network_forms(net, forms, forms.level)
    rates = forms.rates(network.power)
    motion = forms.motion(rates)
    gains = np.concatenate([circuit.each("droop_p"), circuit.each("droop_q") / 3])
    moves = forms.set_points * (gains * np.tile(circuit.each("rating"), 2))[:, None]
    of_network, squares = network_signals(
        net, forms, network, motion, moves, forms.omega[count:], forms.level
    )
    signals = (forms.angle, forms.omega[:count], forms.level, *rates, *of_network)
    return forms.system(motion, signals, np.zeros(0), PhasorSignals), squares


def network_forms(
    net: Reduced, forms: Forms, level: Interval | Real, further: Phasor | None = None
) -> NetworkForms:
    """Settles `forms`. The balance fixes the buses' Re z; and Im z too, if `further` adds to their w."""
    count, angle = len(net.circuit.units), forms.angle
    (w_re, w_im, load_re, load_im), bus_re = forms.inputs, forms.fixed[0]
    t, r, frame = net.t, net.r, angle[net.frame]
    start = net.start.at(np.s_[:, None])
    drawn = Phasor(
        *(w - y[:, None] * (2 * bus_re) for w, y in zip((load_re, load_im), net.power, strict=True))
    )
    drawn = drawn if further is None else drawn.plus(further)
    re = t.re @ level - t.im @ angle + start.im * frame + r.re @ drawn.re - r.im @ drawn.im + w_re
    im = t.im @ level + t.re @ angle - start.re * frame + r.im @ drawn.re + r.re @ drawn.im + w_im
    forms.settle(stack(part[count:] - fixed for part, fixed in zip((re, im), forms.fixed, strict=False)))

    z, start, inner = Phasor(re[:count], im[:count]), start.at(np.s_[:count]), net.inner[:, None]
    tangent = z.minus(Phasor(exact(w_re[:count]), exact(w_im[:count])))
    p = tangent.re + start.re * level[:count]
    q = -tangent.im - start.im * level[:count] - inner * (start.re * z.re + start.im * z.im) * 2.0
    return NetworkForms(Phasor(re, im), drawn, Power(p, q))


def network_signals(
    net: Reduced,
    forms: Forms,
    network: NetworkForms,
    motion: tuple[Interval, Interval],
    moves: Real,
    tie_omega: Interval | Real,
    level: Interval | Real,
) -> tuple[tuple[Interval | Real, ...], Squares]:
    """The last six of `PhasorSignals`. `moves` are typical moves of the set-points, to choose axes by."""
    circuit, (a, b), angle, (load_re, load_im) = net.circuit, motion, forms.angle, forms.inputs[2:]
    count = len(circuit.units)
    z = network.z.at(np.s_[:count])
    load_sizes = np.hypot(*(x.size for x in net.power.plus(net.impedance)))[:, None]
    swings = [tie_omega * (np.ptp(tie.omega_range) / 2) for tie in circuit.grid.sources]
    swings += [level[count:] * (np.ptp(tie.voltage_range) / 2) for tie in circuit.grid.sources]
    steps = (_TYPICAL * x for x in (moves, load_re * load_sizes, load_im * load_sizes / 3))
    typical = forms.split(*steps, *swings)[1].mid.T
    factors = stack([angle, level, *network.drawn.at(np.s_[: net.squared]), *z])
    c, d = forms.split(factors)
    squares = Squares(*_second_order(net), spread(a.mid, b.mid @ typical, c.mid, d.mid @ typical))
    along = stack(z.re * x + z.im * y for x, y in DIRECTIONS)
    apart = (angle - angle[:, None]).reshape(len(angle) ** 2, -1)
    in_phase = level[:count] + net.inner[:, None] * z.im
    return (along, in_phase, forms.fixed[0], network.z.im[count:], apart, squares.further(factors)), squares


def _second_order(net: Reduced) -> tuple[list[Interval], NDArray[np.intp]]:
    """Those of each inverter's P, Q, Re z and Im z, as forms in all θ, e and w, and its own z."""
    count, ends, buses = len(net.circuit.units), net.t.re.lo.shape[1], net.squared
    shared = 2 * (ends + buses)
    angle, level, w_re, w_im, (z_re, z_im) = np.split(
        np.eye(shared + 2), np.cumsum([ends, ends, buses, buses])
    )
    forms = []
    for i in range(count):
        apart, t, r = angle - angle[i], net.t.at(np.s_[i, :, None]), net.r.at(np.s_[i, :buses, None])
        from_loads, turn = r.times(Phasor(exact(w_re), exact(w_im))), apart[net.frame[count:][:buses]]
        re = apart.T @ (t.re * (apart * -0.5) - t.im * level) - turn.T @ from_loads.im
        im = apart.T @ (t.im * (apart * -0.5) + t.re * level) + turn.T @ from_loads.re
        inner = net.inner[i] * (np.outer(z_re, z_re) + np.outer(z_im, z_im))
        forms.append((re + np.outer(level[i], z_re), -im - np.outer(level[i], z_im) - inner, re, im))
    used = [[*range(shared), shared + i, shared + count + i] for i in range(count)]
    ordered = (x for kind in zip(*forms, strict=True) for x in kind)
    return [(x + Interval(x.lo.T, x.hi.T)) * 0.5 for x in ordered], np.array(used * 4)


def _moved(signals: PhasorSignals) -> Phasor:
    """The currents' z, less the start."""
    count = len(signals.omega.lo)
    return Phasor(*(signals.along[DIRECTIONS.index(axis) * count :][:count] for axis in ((1, 0), (0, 1))))


class PhasorRemainder(ControlInputs):
    def __init__(
        self, net: Reduced, squares: Squares, freedom: Uncertainty, traced: bool, dwells: bool
    ) -> None:
        self._squares = squares
        circuit, count = net.circuit, len(net.circuit.units)
        super().__init__(circuit, freedom, traced, dwells)
        self._net, start = net, net.start.at(np.s_[:count])
        self._steps = net.steps(freedom.loads)
        if dwells:
            self._free_steps, self._dwelling_steps = map(net.steps, (self._free_loads, self._dwelling_loads))
            by_model = dict(zip(("impedance", "power"), map(stack, self._dwelling_steps), strict=True))
            self._find_dwelling(2 * count + 2 * (count + len(net.buses)), net.buses, by_model)
        # The start need not solve the power flow exactly.
        is_bus = np.append(np.zeros(count), np.ones(len(net.buses)))
        self._mismatch = Phasor((net.start.re - 1) * is_bus, net.start.im * is_bus)
        self._p_mismatch = start.re - circuit.output.p
        self._q_mismatch = -start.im - net.inner * (start.re.square() + start.im.square()) - circuit.output.q

    def __call__(self, signals: PhasorSignals) -> Interval:
        circuit, (p, q, rest, left) = self._circuit, self._network(signals)
        w_p, w_omega = self._inputs(0, signals.omega, signals.omega_rate, lag=-p * circuit.each("droop_p"))
        w_q, w_level = self._inputs(
            1, signals.level[: self._count], signals.level_rate, lag=-q * circuit.each("droop_q") / circuit.v
        )
        return stack([w_p, w_q, *rest, *left, w_omega, w_level, self._tie_omega, self._tie_voltage])

    def _network(
        self, signals: PhasorSignals, further: Phasor | None = None
    ) -> tuple[Interval, Interval, Phasor, Phasor]:
        """The remainders of each inverter's P and Q, of each z, and of each bus's w. `further` adds to w."""
        net, count, e = self._net, self._count, signals.level
        x = Phasor(signals.bus_re, signals.bus_im)
        beyond, left = self._loads(x)
        drawn = beyond.minus(Phasor(*(part * x.re * 2.0 for part in net.power)))
        drawn = drawn if further is None else drawn.plus(further)
        angle = signals.apart[np.arange(len(e.lo) ** 2).reshape(len(e.lo), -1)]
        versine, lag = sine_remainders(angle)
        sources = Phasor(-(1 + e) * versine, e * angle + (1 + e) * lag).at(net.frame)
        between_frames = np.ix_(net.frame, net.frame[count:])
        loads = net.r.times(drawn)
        from_loads = loads.times(Phasor(-versine, angle + lag).at(between_frames))
        rest = net.t.times(sources).summed().plus(from_loads.summed()).plus(self._mismatch)

        z, own = _moved(signals), np.s_[:count]
        beyond_second = Phasor(angle.square().square() * between(0, 0.0417) - e * versine, (1 + e) * lag)
        higher = net.t.at(own).times(beyond_second.at(own)).summed()
        if net.squared:
            from_loads = loads.times(Phasor(-versine, lag).at(between_frames))
        higher = higher.plus(from_loads.at(own).summed())
        second = self._squares(stack([signals.angle, e, *drawn.at(np.s_[: net.squared]), *z]), signals.axes)
        second = second[np.arange(4 * count).reshape(4, -1)]
        currents = rest.re[own].meet(second[2] + higher.re), rest.im[own].meet(second[3] + higher.im)
        rest = Phasor(*(stack([x, whole[count:]]) for x, whole in zip(currents, rest, strict=True)))
        p = (second[0] + higher.re).meet(rest.re[own] + e[own] * z.re) + self._p_mismatch
        q = -rest.im[own] - e[own] * z.im - net.inner * (z.re.square() + z.im.square())
        q = (second[1] - higher.im).meet(q) + self._q_mismatch
        return p, q, rest, left

    def _loads(self, x: Phasor) -> tuple[Phasor, Phasor]:
        """Each bus's w beyond its tangent, and what is left of that without `dwelling`.

        With z = 1 + x, an impedance Y draws Y·z, and a power load Y/conj(z) = Y·(1 − conj(x) + bow).
        """
        z = Phasor(1 + x.re, x.im)
        size = z.re.square() + z.im.square()
        inverse = Phasor((1 - x.im.square() / size) / z.re, x.im / size)
        bow = Phasor(x.re.square() - x.im.square(), x.re * x.im * -2.0).times(inverse)
        bowed = self._net.power.times(bow)

        def drawn(steps: tuple[Phasor, Phasor], by_impedance: Phasor, by_power: Phasor) -> Phasor:
            return steps[0].times(by_impedance).plus(steps[1].times(by_power))

        whole = drawn(self._steps, z, inverse).plus(bowed)
        if not len(self.dwelling.columns):
            return whole, whole
        left = drawn(self._dwelling_steps, x, Phasor(inverse.re - 1, inverse.im))
        return whole, left.plus(drawn(self._free_steps, z, inverse)).plus(bowed)


class PhasorLoop(Loop):
    def linearise(self) -> Linear:
        self.net = Reduced(self.circuit)
        system, self.squares = linearise(self.net)
        return system

    def remainder(self, freedom: Uncertainty, traced: bool = False, dwells: bool = False) -> ControlInputs:
        return PhasorRemainder(self.net, self.squares, freedom, traced, dwells)

    def state_bounds(self, signals: PhasorSignals) -> StateBounds:
        circuit, inner, count = self.circuit, self.net.inner, len(self.circuit.units)
        start = self.net.start.at(np.s_[:count])
        z, size = start.plus(_moved(signals)), FAN.farthest(FAN.point(*start) + FAN.rows(signals.along))
        terminal = self._terminals(signals, z)
        angle, e = self._angles(signals, terminal), signals.level[:count]
        return StateBounds(
            voltage=(terminal.re.square() + terminal.im.square()).sqrt() * circuit.v,
            omega=signals.omega + circuit.omega,
            current=size / circuit.v / circuit.each("rating"),
            angle=(angle - angle[0]) * np.append(0.0, np.ones(count - 1)),
            p=(1 + e) * z.re,
            q=-(1 + e) * z.im - inner * (z.re.square() + z.im.square()).meet(size.square()),
        )

    def terminal_angles(self, signals: PhasorSignals) -> Interval:
        """From the first source's frame."""
        z = self.net.start.at(np.s_[: len(self.circuit.units)]).plus(_moved(signals))
        return self._angles(signals, self._terminals(signals, z))

    def _terminals(self, signals: PhasorSignals, z: Phasor) -> Phasor:
        """Each terminal's voltage over its source's start."""
        inner = self.net.inner
        return Phasor(1 + signals.in_phase + inner * self.net.start.im[: len(inner.lo)], -inner * z.re)

    def _angles(self, signals: PhasorSignals, terminal: Phasor) -> Interval:
        tangent = terminal.im / terminal.re
        angle = signals.angle[: len(tangent.lo)] + self.circuit.source_angle
        return angle + tangent * (1 - tangent.square() * between(0, 0.3334))

    def _lowest(self, signals: PhasorSignals) -> dict[int, float]:
        lowest = (1 + signals.bus_re) * self.circuit.bus_v[self.net.rows]
        return dict(zip(self.net.buses, lowest.lo, strict=True))
