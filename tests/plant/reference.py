"""The droop network written a second way, sharing no code with the plant.

Nothing is reduced: currents are summed element by element at every bus, scipy finds the bus voltages
that balance them, and scipy integrates with angles in a fixed frame. A direct inverter keeps its
filtered powers as states, and a terminal's voltage is worked out from its bus's side. A source of the
grid is no state: its angle is worked out from the time.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root


def _current(unit, source, bus):
    return unit.connected * (source - bus) / (unit.coupling + 1j * unit.internal_x)


class Reference:
    def __init__(self, grid, state, phases=()):
        """`state` is each inverter's angle, ω and magnitude, under the nominal set-points.

        `phases` are the present angles of the grid's sources.
        """
        self.phases = np.array(phases, float)
        self.grid, self.state = grid, np.array(state)
        for unit, own in zip(grid.inverters, self.state.T, strict=True):
            if unit.direct:
                own[1:] = unit.p_set - own[1] / unit.droop_p, unit.q_set - (own[2] - unit.v0) / unit.droop_q
        self.buses = sorted({bus for x in grid.lines for bus in (x.start, x.end)} or {grid.inverters[0].bus})
        self._guess = np.full(len(self.buses), 1 + 0j)

    def _outflows(self, at_buses, sources, stiff):
        u, out = dict(zip(self.buses, at_buses.tolist(), strict=True)), dict.fromkeys(self.buses, 0j)
        for line in self.grid.lines:
            if line.closed:
                inner = u[line.start] / line.tap
                series = (inner - u[line.end]) / line.impedance
                out[line.start] += (series + inner * line.charging / 2) / line.tap.conjugate()
                out[line.end] += u[line.end] * line.charging / 2 - series
        for shunt in self.grid.shunts:
            out[shunt.bus] += shunt.admittance * u[shunt.bus]
        for load in self.grid.loads:
            level = abs(u[load.bus])
            share = level**2 if load.model == "impedance" else min(1, (level / 0.7) ** 2)
            out[load.bus] += (load.power * share / u[load.bus]).conjugate()
        for unit, source in zip(self.grid.inverters, sources, strict=True):
            out[unit.bus] -= _current(unit, source, u[unit.bus])
        for source, voltage in zip(self.grid.sources, stiff, strict=True):
            out[source.bus] += source.connected * (u[source.bus] - voltage) / source.impedance
        return np.array(list(out.values()))

    def _phases_after(self, seconds):
        return self.phases + seconds * np.array([source.omega for source in self.grid.sources])

    def measure(self, state, p_set, q_set, time=0.0):
        """The terminals' angle, ω, v, P and Q."""
        angle, omega, e = np.array(state)
        for i, unit in enumerate(self.grid.inverters):
            if unit.direct:
                omega[i] = unit.droop_p * (p_set[i] - state[1, i])
                e[i] = unit.v0 + unit.droop_q * (q_set[i] - state[2, i])
        sources = (e * np.exp(1j * (angle - angle[0]))).tolist()
        stiff = [x.voltage for x in self.grid.sources] * np.exp(1j * (self._phases_after(time) - angle[0]))

        def imbalance(x):
            return self._outflows(x.view(complex), sources, stiff.tolist()).view(float)

        found = root(imbalance, self._guess.view(float), tol=1e-12)
        assert np.abs(found.fun).max() < 1e-8
        self._guess = found.x.view(complex)
        u, rows = dict(zip(self.buses, self._guess, strict=True)), []
        for i, (unit, source) in enumerate(zip(self.grid.inverters, sources, strict=True)):
            current = _current(unit, source, u[unit.bus])
            terminal = u[unit.bus] + unit.coupling * current if unit.connected else source
            power = terminal * current.conjugate()
            rows.append(
                (angle[i] + np.angle(terminal / source), omega[i], abs(terminal), power.real, power.imag)
            )
        return np.array(rows).T

    def follow(self, p_set, q_set, times):
        """What is measured at `times`, counted from now."""
        droop_p, droop_q, tau, v0, on, direct = np.array(
            [(x.droop_p, x.droop_q, x.tau, x.v0, x.connected, x.direct) for x in self.grid.inverters]
        ).T

        def slope(time, flat):
            _, first, second = state = flat.reshape(3, -1)
            _, omega, _, p, q = self.measure(state, p_set, q_set, time)
            first_goal = np.where(direct, p, droop_p * (p_set - p))
            second_goal = np.where(direct, q, v0 + droop_q * (q_set - q))
            return np.concatenate([omega, on * (first_goal - first) / tau, on * (second_goal - second) / tau])

        solved = solve_ivp(slope, (0, times[-1]), self.state.ravel(), "DOP853", times, rtol=1e-9, atol=1e-10)
        states = solved.y.T.reshape(len(times), 3, -1)
        measured = [
            self.measure(state, p_set, q_set, time) for state, time in zip(states, times, strict=True)
        ]
        self.state, self.phases = states[-1], self._phases_after(times[-1])
        return measured
