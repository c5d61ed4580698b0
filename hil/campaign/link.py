"""The way from a batch's agents to its plant: rounding, delay, and the devices' revert timers."""

from __future__ import annotations

import numpy as np

from hil.campaign.envelope import Envelope, rounding
from hil.campaign.script import Mask
from plant.network import Real
from synthesis.closed_loop import ClosedLoop

_SAME_INSTANT = 1e-9
_REFRESHES_PER_REVERT = 4
"""The driver writes an unchanged set-point only this often, so a timer may be partly run at a cut-off."""


class DelayedWrites:
    """Rounds each write to its register, and keeps the writes to one inverter in order.

    Times are in periods. A revert timer that ends between two ticks acts at the later one. The driver's own
    upkeep of the timers is left out, so through the agents a revert may come a little later.
    """

    def __init__(self, envelope: Envelope, loop: ClosedLoop, delays: Real, gains: Real | float = 1.0) -> None:
        """`gains` are the factors by which the true λp and λq are off."""
        self._scale = np.where(envelope.registers.takes_vf[:, None], 1 / gains, 1.0)
        self._loop, self._round = loop, rounding(envelope.registers.written)
        self._delays = delays / loop.period
        self.phases: list[float] = np.unique(np.append(self._delays.round(9) % 1, 0).round(9)).tolist()
        """When in a period a write may take effect."""
        self._last = self._safe = self._round(loop.nominal)
        self._lag = np.zeros(delays.shape)
        """How long after its tick the last write takes effect."""
        loop.plant.p_set[...], loop.plant.q_set[...] = self._safe * self._scale
        self._revert = envelope.revert_ticks
        self._refresh = envelope.problem.link.revert / loop.period / _REFRESHES_PER_REVERT - _SAME_INSTANT
        self._ages, self._was_cut_off = np.full(self._safe.shape, -1), np.zeros(delays.shape, bool)
        """Of the last write of each P and each Q, which have a timer each."""

    def send(self, written: Real, undelayed: Mask, cut_off: Mask) -> None:
        """An undelayed write waits only for earlier ones. The write of an agent that is cut off is lost."""
        last, sent = self._last, self._round(written)
        self._ages += 1
        self._ages *= cut_off | ~((sent != last) | (self._ages >= self._refresh) | self._was_cut_off)
        self._was_cut_off = cut_off
        if cut_off.any():
            sent = np.where(cut_off, np.where(self._ages < self._revert, last, self._safe), sent)
        # A write that changes nothing holds up none after it.
        self._lag = np.maximum(self._lag - 1, self._delays * (~undelayed & (sent != last).any(axis=0)))
        self._last = sent
        self._loop.send(sent * self._scale, self._lag)
