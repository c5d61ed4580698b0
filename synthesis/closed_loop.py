"""A batch of simulated runs under filter laws. Campaigns, and the trials of `sampled` and `paper`, use it.

In each period the caller takes `measure`, adds sensor errors, has `clamp` apply the laws, gives the result to
`send` with its delays, and iterates `wait`. Set-points have the shape (2, inverters, runs): P, then Q.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from filter import Law, Measurement
from plant.dynamics import Simulator
from plant.network import Real

_SAME_INSTANT = 2e-9


class ClosedLoop:
    def __init__(self, plant: Simulator, laws: Mapping[int, Law], period: float) -> None:
        """`laws` work on arrays, by the index of the inverter. They start at the plant's set-points."""
        self.plant, self.laws, self.period, self.tick = plant, laws, period, 0
        self.nominal = np.array([plant.p_set, plant.q_set])
        self.status = np.zeros(self.nominal.shape[-1], np.int64)
        """For each run, every `Status` bit that a law has raised."""
        self._in_flight: deque[tuple[float, float, Real, Real]] = deque()
        self._was_blind = np.zeros(self.nominal.shape[1:], bool)
        for index, law in laws.items():
            law.reset(*self.nominal[:, index].copy())

    def measure(self) -> Real:
        """The true v, ω, P, Q and angle, along the first axis."""
        (angle, omega, v), power = self.plant.terminal, self.plant.power
        return np.array([v, omega, power.real, power.imag, angle])

    def clamp(
        self, commands: Real, measured: Real, blind: NDArray[np.bool_] | None = None, fall_back: bool = False
    ) -> Real:
        """Returns the commands within their laws' bounds. A `blind` inverter gets its nominal set-point.

        With `fall_back`, the nominal set-point takes a command's place while its law raises a status.
        """
        blind = np.zeros_like(self._was_blind) if blind is None else blind
        back, self._was_blind = self._was_blind & ~blind, blind
        any_back, any_blind = np.asarray(back.any(axis=1)), np.asarray(blind.any(axis=1))
        written = self.nominal.copy()
        for i, law in self.laws.items():
            if any_back[i]:  # An agent resets its law in every blind cycle, but only the last reset matters.
                law.drop(back[i])
            bounds, wanted = law.bounds(Measurement(*measured[:, i])), commands[:, i]
            if fall_back and np.count_nonzero(bounds.status):
                self.status |= bounds.status * ~blind[i]
                wanted = np.where(bounds.status, self.nominal[:, i], wanted)
            np.minimum(np.maximum(wanted[0], bounds.p_min), bounds.p_max, out=written[0, i])
            np.minimum(np.maximum(wanted[1], bounds.q_min), bounds.q_max, out=written[1, i])
            if any_blind[i]:
                np.copyto(written[:, i], self.nominal[:, i], where=blind[i])
            law.commit(written[0, i], written[1, i])
        return written

    def send(self, set_points: Real, delays: Real | float) -> None:
        """They take effect after `delays`, in periods, unless a later write has done so by then."""
        due = np.add(self.tick - _SAME_INSTANT, delays, out=np.empty(set_points.shape[1:]))
        self._in_flight.append((due.min(), due.max(), due, set_points))

    def wait(
        self, phases: Iterable[float], observe: Callable[[Simulator], None] | None = None
    ) -> Iterator[None]:
        """Integrates one period, and yields after each part of it.

        Writes take effect only at `phases`, which are shares of the period that rise from 0.
        """
        for start, end in pairwise([*phases, 1.0]):
            self._take_effect(self.tick + start)
            self.plant.advance((self.tick + end) * self.period, observe)
            yield
        self.tick += 1
        self._take_effect(self.tick)

    def _take_effect(self, now: float) -> None:
        for first, _, due, (p_set, q_set) in self._in_flight:
            if first <= now:
                arrived = due <= now
                np.putmask(self.plant.p_set, arrived, p_set)
                np.putmask(self.plant.q_set, arrived, q_set)
        while self._in_flight and self._in_flight[0][1] <= now:
            self._in_flight.popleft()
