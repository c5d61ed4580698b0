"""The way from a batch's agents to its plant: rounding, delay, and the devices' revert timers."""

from __future__ import annotations

import math

import numpy as np

from hil.campaign.envelope import Envelope, rounding
from hil.campaign.script import Mask
from plant.dynamics import Simulator
from plant.network import Real

_SAME_INSTANT = 1e-9
_REFRESHES_PER_REVERT = 4
"""The driver writes an unchanged set-point only this often, so a timer may be part-way through at a death."""


class Link:
    """Holds the writes that are in flight, and puts each in force, in order, when its delay has passed.

    Times are in periods. A revert timer that ends between two ticks acts at the later one. The driver's own
    upkeep of the timers is left out, so through the agents a revert may come a little later.
    """

    def __init__(self, envelope: Envelope, plant: Simulator, delays: Real, gains: Real | float = 1.0) -> None:
        """`gains` are the factors by which the true λp and λq are off."""
        self._scale = np.where(envelope.registers.takes_vf[:, None], 1 / gains, 1.0)
        self._plant, self._period = plant, envelope.problem.link.period
        self._round, self._delays = rounding(envelope.registers.written), delays / self._period
        self._phases = np.unique(np.append(self._delays.round(9) % 1, 0).round(9)).tolist()
        """When in a period a write may land."""
        if any(unit.direct for unit in envelope.problem.grid.inverters):
            self._phases.append(1.0)  # A write that is due at a tick has made its jump when that tick reads.
        self._safe = self._round(np.array([plant.p_set, plant.q_set]))
        plant.p_set[...], plant.q_set[...] = self._safe * self._scale
        depth = 2 + math.floor(self._delays.max() + _SAME_INSTANT)
        self._sent = np.repeat(self._safe[None], depth, axis=0)
        self._due = np.full((depth, *delays.shape), -1.0)
        self._revert = envelope.revert_ticks
        self._refresh = envelope.problem.link.revert / self._period / _REFRESHES_PER_REVERT - _SAME_INSTANT
        self._ages, self._was_cut_off = np.full(self._safe.shape, -1), np.zeros(delays.shape, bool)
        """Of the last write of each P and each Q, which have a timer each."""
        self._places = np.arange(self._safe.size).reshape(self._safe.shape)

    def send(self, tick: int, written: Real, hurried: Mask, cut_off: Mask) -> None:
        """A hurried write has no delay of its own. Where an agent is cut off, its write does not arrive."""
        depth = len(self._sent)
        last, last_due = self._sent[(tick - 1) % depth], self._due[(tick - 1) % depth]
        sent = self._round(written)
        self._ages += 1
        self._ages *= cut_off | ~((sent != last) | (self._ages >= self._refresh) | self._was_cut_off)
        self._was_cut_off = cut_off
        if cut_off.any():
            sent = np.where(cut_off, np.where(self._ages < self._revert, last, self._safe), sent)
        due = np.maximum(last_due, tick + self._delays * ~hurried)
        # A write that changes nothing holds up none after it.
        self._due[tick % depth] = np.where((sent != last).any(axis=0), due, last_due)
        self._sent[tick % depth] = sent

    def pass_period(self, tick: int) -> None:
        plant, depth = self._plant, len(self._sent)
        starts = (tick - np.arange(depth + 1)) % depth * self._safe.size
        for phase in self._phases:
            plant.advance((tick + phase) * self._period)
            in_flight = (self._due > tick + phase + 2 * _SAME_INSTANT).sum(axis=0)
            sent = self._sent.take(starts.take(in_flight) + self._places)
            plant.p_set[...], plant.q_set[...] = sent * self._scale
        plant.advance((tick + 1) * self._period)
