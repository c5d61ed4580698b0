"""A batch of simulated runs under the sampled filter, with errors at the edges of what is declared."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from filter import ARRAYS
from filter.sampled import make_law
from plant.dynamics import Simulator
from plant.network import Complex, Real
from synthesis.closed_loop import ClosedLoop
from synthesis.problem import Problem

_LATE_SHARE = 0.03


class SampledRuns:
    """Arrays have the shape (connected inverters, runs); set-points have P and Q on an axis before those.

    Each inverter has none, half or all of the certified delay, and all of it now and then. Its gains and time
    constant are off by their whole tolerance, and its sensors are either noisy or as far off.
    """

    def __init__(self, problem: Problem, data: Mapping[str, Any], runs: int, seed: int) -> None:
        self.problem, self.runs, self.rng = problem, runs, np.random.default_rng(seed)
        self._on = [index for index, unit in enumerate(problem.grid.inverters) if unit.connected]
        self.units = [problem.grid.inverters[index] for index in self._on]
        self.rating = np.array([[unit.rating] for unit in self.units])
        self.plant = _mistuned(problem, runs, self.rng)
        self.admittance = self.plant.network.reduction.y[np.ix_(self._on, self._on)]
        self.load_shares = np.abs(self.plant.network.reduction.h[self._on])
        """What each inverter takes at once of a step of each load."""
        laws = {index: make_law(data, problem.grid.inverters[index].name, ARRAYS) for index in self._on}
        self._loop = ClosedLoop(self.plant, laws, problem.link.period)

        link, error, shape = problem.link, problem.tolerance, (len(self.units), runs)
        self.steps_per_tick = _steps_per_tick(link.period, data["delay"], self.plant.step)
        self._longest = math.floor(data["delay"] * self.steps_per_tick / link.period + 1e-9)
        self._delays = self._longest * self.rng.choice([0, 1, 2, 2, 2], shape) // 2
        """In integration steps."""

        sizes = [(error.voltage, error.omega, *[error.power * unit.rating] * 2) for unit in self.units]
        self._errors = np.array(sizes)[:, :, None]
        self._bias = self.rng.choice([-1.0, 1.0], (len(self.units), 4, runs))
        self._noisy = self.rng.random(runs) < 0.5
        self._spans = np.array([(span.p, span.q) for span in problem.load_ranges]).reshape(-1, 2, 2)
        self._loads: Complex = np.outer(
            np.array([load.power for load in problem.grid.loads], complex), np.ones(runs)
        )
        self.nominal = self.set_points
        self.unattended: Any = False
        """Where the last set-point did not come from the law."""
        self._written = self._loop.nominal

    @property
    def v(self) -> Real:
        return self.plant.v[self._on]

    @property
    def omega(self) -> Real:
        return self.plant.omega[self._on]

    @property
    def power(self) -> Complex:
        return self.plant.power[self._on]

    @property
    def current(self) -> Real:
        """As a share of rating."""
        return np.asarray(np.abs(self.power) / (self.plant.v[self._on] * self.rating))

    @property
    def set_points(self) -> Real:
        return np.stack([self.plant.p_set[self._on], self.plant.q_set[self._on]])

    def shift_frequency(self, shift: Real) -> None:
        """Before the first tick, moves each run to the same rest at another frequency."""
        self.plant.state[1] += shift
        self.plant.p_set += shift / self.plant.droop_p
        self.plant.refresh()
        self._written = np.array([self.plant.p_set, self.plant.q_set])
        for index, law in self._loop.laws.items():
            law.reset(*self._written[:, index])

    def write(self, commands: Real, frozen: Any = False, dropped: Any = False) -> Real:
        """One tick of every agent. Returns the commands as they were clamped.

        Where `frozen`, the last set-point stays, as a dead agent's does. Where `dropped`, it is the nominal
        one, as after a lost reading or a revert. Neither heeds the bounds.
        """
        loop, on = self._loop, self._on
        errors = self._errors * np.where(self._noisy, self.rng.uniform(-1, 1, self._bias.shape), self._bias)
        seen, wanted, delays = loop.measure(), loop.nominal.copy(), np.zeros(self.plant.p_set.shape)
        stuck, blind = np.zeros((2, *delays.shape), bool)
        seen[:4, on] += errors.swapaxes(0, 1)
        self.unattended = frozen | dropped
        wanted[:, on], stuck[on], blind[on] = commands, frozen, self.unattended
        self._written = np.where(stuck, self._written, loop.clamp(wanted, seen, blind))
        delays[on] = np.where(self.rng.random(self._delays.shape) < _LATE_SHARE, self._longest, self._delays)
        loop.send(self._written, delays / self.steps_per_tick)
        return self._written[:, on]

    def wait(self) -> Iterator[None]:
        """Integrates to the next tick, and yields after each step."""
        return self._loop.wait(step / self.steps_per_tick for step in range(self.steps_per_tick))

    def step_loads(self, p_end: Any, q_end: Any) -> None:
        """Each load goes to that corner of its declared range. The ends are 0 or 1, by load and run."""
        self._loads = self._corner(p_end, q_end)
        self.plant.set_loads(self._loads)

    def stepped_current(self) -> Real:
        """The current if all loads stepped now, to the top or the bottom of their ranges."""
        current = self.current
        for end in (0, 1):
            self.plant.set_loads(self._corner(end, end))
            current = np.maximum(current, self.current)
        self.plant.set_loads(self._loads)
        return current

    def _corner(self, p_end: Any, q_end: Any) -> Complex:
        p, q = (
            np.where(end, span[:, 1:], span[:, :1])
            for end, span in zip((p_end, q_end), self._spans.swapaxes(0, 1), strict=True)
        )
        return np.asarray(p + 1j * q + np.zeros(self.runs))


def _steps_per_tick(period: float, delay: float, longest_step: float) -> int:
    """Writes land between steps, so the steps must be short enough to come within a tenth of the delay."""
    count = math.ceil(period / longest_step - 1e-9)
    while math.floor(delay * count / period + 1e-9) < 0.9 * delay * count / period and count < 10:
        count += 1
    return count


def _mistuned(problem: Problem, runs: int, rng: np.random.Generator) -> Simulator:
    plant, error = Simulator(problem.grid, runs), problem.tolerance
    for values, share in ((plant.droop_p, error.droop), (plant.droop_q, error.droop), (plant.tau, error.tau)):
        values *= 1 + share * rng.choice([-1, 1], values.shape)
    plant.refresh()
    return plant
