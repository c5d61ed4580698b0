"""Seeded batches of runs under hostile commands, on the full plant. They measure; they prove nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from filter import ARRAYS, Law
from filter.paper import PaperLaw, make_law
from plant.dynamics import Simulator
from plant.grid import Grid
from plant.network import Complex, Real
from synthesis.closed_loop import ClosedLoop
from synthesis.problem import LoadRange

Flags = NDArray[np.bool_]

_ROUNDING = 1e-9
_LONGEST_HOLD_S = 1.5


class BarrierSets:
    """The laws of a `paper` certificate on arrays, by the inverter's index in the grid."""

    def __init__(self, grid: Grid, data: Mapping[str, Any]) -> None:
        connected = {index: unit.name for index, unit in enumerate(grid.inverters) if unit.connected}
        self.laws: dict[int, PaperLaw] = {k: make_law(data, name, ARRAYS) for k, name in connected.items()}
        self._entries = {index: data["inverters"][name] for index, name in connected.items()}

    def depth(self, index: int, state: Real) -> Real:
        """(1 − B)/(1 − c) for angle, ω and v along the first axis: 0 at the centre, 1 on the boundary."""
        law = self.laws[index]
        return np.asarray((1 - law.evaluate(*state)[0]) / (1 - law.level))

    def left(self, plant: Simulator) -> Flags:
        """The runs in which some inverter is outside its set now."""
        deepest = np.max([self.depth(index, plant.state[:, index]) for index in self.laws], axis=0)
        return np.asarray(~(deepest <= 1 + _ROUNDING))

    def draw(self, index: int, shares: Real, rng: np.random.Generator) -> Real:
        """States in random directions from the centre, each that share of the way to the boundary."""
        centre, scale = (np.array(self._entries[index][key])[:, None] for key in ("centre", "scale"))
        rays = scale * rng.normal(size=(3, len(shares)))
        low, high = np.zeros(len(shares)), np.full(len(shares), 1e3)
        for _ in range(48):
            middle = (low + high) / 2
            within = self.depth(index, centre + rays * middle) < 1
            low, high = np.where(within, middle, low), np.where(within, high, middle)
        return np.asarray(centre + rays * low * shares)

    def place(self, plant: Simulator, shares: Real, rng: np.random.Generator) -> None:
        """Moves every inverter of every run to a state from `draw`."""
        for index in self.laws:
            plant.state[:, index] = self.draw(index, shares, rng)
        plant.refresh()


class Adversary:
    """Commands the ends of the set-point ranges, and steps loads between the corners of theirs.

    In every third run each command pushes ω and v further from the operating point. In the others it
    changes ends at random. Each run has its own mean time between changes, from two periods upwards.
    """

    def __init__(self, plant: Simulator, loads: Sequence[LoadRange], period: float, seed: int) -> None:
        """Call it while the plant is still at its operating point."""
        self._plant, self._rest, self._rng = plant, plant.state[1:].copy(), np.random.default_rng(seed)
        runs = plant.state.shape[-1]
        self._outward = np.arange(runs) % 3 == 0
        self._chance = period / np.geomspace(2 * period, max(_LONGEST_HOLD_S, 4 * period), runs)
        ranges = np.array([(unit.p_range, unit.q_range) for unit in plant.grid.inverters])
        self._command_ends = ranges.transpose(2, 1, 0)[..., None]
        self._load_ends = np.array([(each.p, each.q) for each in loads]).reshape(-1, 2, 2).T[..., None]
        self._command_high = self._rng.random(self._rest.shape) < 0.5
        self._load_high = self._rng.random((2, len(loads), runs)) < 0.5

    def commands(self) -> Real:
        """P and Q along the first axis."""
        self._command_high ^= self._rng.random(self._command_high.shape) < self._chance
        high = np.where(self._outward, self._plant.state[1:] > self._rest, self._command_high)
        return np.asarray(np.where(high, self._command_ends[1], self._command_ends[0]))

    def loads(self) -> Complex:
        self._load_high ^= self._rng.random(self._load_high.shape) < self._chance
        p, q = np.where(self._load_high, self._load_ends[1], self._load_ends[0])
        return np.asarray(p + 1j * q)


def play(
    plant: Simulator,
    laws: Mapping[int, Law],
    adversary: Adversary,
    period: float,
    delay: float,
    observe: Callable[[Simulator], None],
) -> Iterator[None]:
    """Runs the filtered loop for as long as it is iterated, one period at a time.

    Set-points take effect `delay` after their measurement. The first are in force from the start, so
    that a run may begin on a boundary.
    """
    loop, lag = ClosedLoop(plant, laws, period), delay / period
    phases = sorted({0.0, round(lag, 9) % 1})
    while True:
        commands = adversary.commands()
        plant.set_loads(adversary.loads())
        loop.send(loop.clamp(commands, loop.measure()), lag if loop.tick else 0.0)
        for _ in loop.wait(phases, observe):
            pass
        yield
