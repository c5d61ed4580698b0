"""The nonlinear plant, driven as hard as a box and the loads' ranges allow, stays where the proof says."""

import numpy as np
import pytest

from plant.dynamics import Simulator
from synthesis.check.small_gain.boxes import freedom
from synthesis.check.small_gain.loop import Loop
from tests.synthesis.box.benches import BENCHES, certified

HOLDS = 200


class Drive:
    """Inputs are from −1 to 1: Pset and Qset of each connected inverter, then P and Q of each load."""

    def __init__(self, problem, allowed):
        self.grid, self.allowed = problem.grid, allowed
        self.on = np.array([unit.connected for unit in self.grid.inverters])
        self.rating = np.array([unit.rating for unit in self.grid.inverters])[:, None]
        loads = np.array([x.p for x in allowed.loads] + [x.q for x in allowed.loads]).reshape(-1, 2)
        self.low = np.concatenate([allowed.p_set.lo, allowed.q_set.lo, loads[:, 0]])[:, None]
        self.high = np.concatenate([allowed.p_set.hi, allowed.q_set.hi, loads[:, 1]])[:, None]
        self.hold = max(unit.tau for unit in self.grid.inverters if unit.connected) / 16

    def play(self, inputs, rng=None):
        """From inputs (holds, inputs, runs) to (holds, [v, ω, current, angle], inverters, runs)."""
        plant, count, seen = Simulator(self.grid, inputs.shape[2]), self.on.sum(), []
        if rng is not None:
            errors = self.allowed.droop, self.allowed.droop, self.allowed.tau
            for values, error in zip((plant.droop_p, plant.droop_q, plant.tau), errors, strict=True):
                values *= 1 + error * rng.choice([-1, 1], values.shape)
            plant.refresh()
        for index, now in enumerate(self.low + (inputs + 1) / 2 * (self.high - self.low)):
            plant.p_set[self.on], plant.q_set[self.on] = now[:count], now[count : 2 * count]
            p, q = np.split(now[2 * count :], 2)
            plant.set_grid(self.grid, p + 1j * q)
            plant.advance((index + 1) * self.hold)
            current = np.abs(plant.power) / plant.v / self.rating
            seen.append(np.stack([plant.v, plant.omega, current, plant.angle])[:, self.on])
        return np.array(seen)

    def worst_linear(self):
        """For each output and sign, the signs of its pulse responses, reversed in time."""
        count = len(self.low)
        pulses = np.zeros((HOLDS, count, count + 1))
        pulses[0, :, :count] = np.eye(count)
        seen = self.play(pulses).reshape(HOLDS, -1, count + 1)
        signs = np.sign(seen[::-1, :, :count] - seen[::-1, :, count:]).transpose(0, 2, 1)
        return np.concatenate([signs, -signs], axis=2)

    def random_corners(self, rng, runs=60):
        """Square waves of random rates and phases."""
        shape = (len(self.low), runs)
        rate = 10 ** rng.uniform(-2, 0, runs)
        return np.sign(np.sin(np.arange(HOLDS)[:, None, None] * rate + rng.uniform(0, 6.3, shape)))


@pytest.mark.parametrize("name", BENCHES)
def test_worst_linear_and_random_corner_inputs_stay_within_the_proven_reach(name):
    problem, found = certified(name)
    allowed, rng = freedom(problem, found.certificate.data), np.random.default_rng(1)
    reach, drive = Loop(problem.grid).prove(allowed, problem.limits), Drive(problem, allowed)
    seen = drive.play(np.concatenate([drive.worst_linear(), drive.random_corners(rng)], axis=2), rng)
    least, most = seen.min(axis=(0, 3)), seen.max(axis=(0, 3))
    for index, proven in enumerate((reach.voltage, reach.omega, reach.current, reach.angle)):
        assert (proven.lo <= least[index]).all()
        assert (most[index] <= proven.hi).all()
    limits = problem.limits
    assert limits.voltage[0] <= least[0].min() <= most[0].max() <= limits.voltage[1]
    assert limits.omega[0] <= least[1].min() <= most[1].max() <= limits.omega[1]
    assert most[2].max() <= limits.current
    # The inputs are hostile enough to matter, and the proof is not far from the truth.
    assert ((most - least)[1] > 0.45 * (reach.omega.hi - reach.omega.lo)).all()
