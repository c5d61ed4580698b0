"""A batch of simulated runs under filter laws. Campaigns, and the trials of `sampled` and `paper`, use it.

In each period the caller takes `measure`, adds sensor errors, has `clamp` apply the laws, gives the result to
`send` with its delays, and iterates `wait`. Set-points have the shape (2, inverters, runs): P, then Q.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import NDArray

from filter import Bounds, Law, Measurement
from filter.pooled import Pooled
from plant.dynamics import Simulator
from plant.network import Real
from synthesis.tracing.stateful import CompiledStep

Mask = NDArray[np.bool_]
_SAME_INSTANT = 2e-9


def _apply_laws(
    fall_back: bool,
    laws: Mapping[int, Law],
    nominal: Real,
    commands: Real,
    measured: Real,
    back: Mask,
    blind: Mask,
    boxes: Real | None = None,
) -> tuple[Real, Real]:
    """The set-points, and each law's status. `back` marks the agents that have just stopped being blind."""
    written, statuses = [], []
    for i in range(len(blind)):
        (safe_p, safe_q), (p, q), status = nominal[:, i], nominal[:, i], 0
        if law := laws.get(i):
            if boxes is not None:
                (p_min, q_min), (p_max, q_max) = boxes[:, :, i]
                cast(Pooled, law).confine(Bounds(p_min, p_max, q_min, q_max))
            law.drop(back[i])  # An agent resets its law in every blind cycle; only the last one matters.
            p_min, p_max, q_min, q_max, status = law.bounds(Measurement(*measured[:, i]))
            p, q = commands[:, i]
            if fall_back and not isinstance(status, int):
                p, q = np.where(status, safe_p, p), np.where(status, safe_q, q)
            p = np.where(blind[i], safe_p, np.minimum(np.maximum(p, p_min), p_max))
            q = np.where(blind[i], safe_q, np.minimum(np.maximum(q, q_min), q_max))
            law.commit(p, q)
        written.append(np.stack([p, q]))
        statuses.append(np.where(blind[i], 0, status))
    return np.stack(written, axis=1), np.stack(statuses)


class ClosedLoop:
    def __init__(
        self, plant: Simulator, laws: Mapping[int, Law], period: float, fall_back: bool = False
    ) -> None:
        """`laws` work on arrays, by the index of the inverter. They start at the plant's set-points.

        With `fall_back`, the nominal set-point takes a command's place while its law raises a status.
        """
        self.plant, self.laws, self.period, self.tick = plant, laws, period, 0
        self.nominal = np.array([plant.p_set, plant.q_set])
        self.status = np.zeros(self.nominal.shape[-1], np.int64)
        """For each run, every `Status` bit that a law has raised."""
        self._in_flight: deque[tuple[float, float, Real, Real]] = deque()
        self._was_blind = np.zeros(self.nominal.shape[1:], bool)
        self._fall_back = fall_back
        self._step = CompiledStep(partial(_apply_laws, fall_back), laws, len(self.status))
        """From the first `clamp` on, only this may touch the laws."""
        for index, law in laws.items():
            law.reset(*self.nominal[:, index].copy())

    def measure(self) -> Real:
        """The true v, ω, P, Q and angle, along the first axis."""
        (angle, omega, v), power = self.plant.terminal, self.plant.power
        return np.array([v, omega, power.real, power.imag, angle])

    def clamp(
        self, commands: Real, measured: Real, blind: Mask | None = None, boxes: Real | None = None
    ) -> Real:
        """Returns the commands within their laws' bounds. A `blind` inverter gets its nominal set-point.

        `boxes` are the least and the most set-points of laws with an allocator. Give them always or never.
        """
        blind = np.zeros_like(self._was_blind) if blind is None else blind
        back, self._was_blind = self._was_blind & ~blind, blind
        given = () if boxes is None else (boxes,)
        written, statuses = self._step(self.nominal, commands, measured, back, blind, *given)
        if self._fall_back and statuses.any():
            self.status |= np.bitwise_or.reduce(statuses.astype(np.int64))
        return cast(Real, written)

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
        for first, last, due, (p_set, q_set) in self._in_flight:
            if last <= now:
                self.plant.p_set, self.plant.q_set = p_set, q_set
            elif first <= now:
                arrived = due <= now
                np.putmask(self.plant.p_set, arrived, p_set)
                np.putmask(self.plant.q_set, arrived, q_set)
        while self._in_flight and self._in_flight[0][1] <= now:
            self._in_flight.popleft()
