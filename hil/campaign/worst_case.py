"""The linearised plant's worst case against bounds that are known beforehand. Results call it `ambush`.

For one output, every set-point moves slowly towards the corner of its box that drives that output furthest,
and waits one step short of it while its token bucket fills. These are then timed to peak together: the last
step, or a train of steps in time with the swing; delayed writes that arrive at once; the loads' worst
sequence; and a drop to the safe set-point of each inverter whose overshoot adds more than its corner does.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from hil.campaign.dwell import Dwells
from hil.campaign.envelope import Envelope
from hil.campaign.script import CUT_OFF, FULL, LOST, Levels
from plant.network import Real
from synthesis.kinds import kind_of


class WorstCase:
    def __init__(self, envelope: Envelope) -> None:
        self._columns, link = envelope.columns, envelope.problem.link
        self._lag, self._revert = round(link.delay / link.period), envelope.revert_ticks
        commands = envelope.signals[self._columns.commands]
        self._table = commands - commands[:, FULL, None]
        low, high, self._step, rate = _moves(envelope)
        self._box, self._nominal = np.array([low, high]), commands[:, FULL]
        self._refill = rate * link.period
        travel = ((high - low + self._step) / self._refill).max()
        self.lead_up = math.ceil(travel) + envelope.wait_ticks + envelope.recover_ticks + 2 * self._lag
        """Ticks in which a set-point can get from anywhere to anywhere, even after a drop, and a load can
        step twice."""
        self._dwells = Dwells(envelope.problem)
        self.lead_up = max(self.lead_up, 2 * self._dwells.longest)

    def fill(self, rng: Generator, signals: Levels, response: Real, box: Real | None = None) -> None:
        """Fills `signals` so that the output with this pulse response peaks in its last tick.

        Where the boxes move, `box` has the least and the most set-points at that tick.
        """
        low, high = (self._box if box is None else box) - self._nominal
        columns, ticks = self._columns, len(signals)
        before = np.arange(ticks)[::-1]
        pulses = response[np.minimum(before, len(response) - 1)]
        signals[:, columns.demands] = np.where(pulses[:, columns.demands] > 0, FULL, -FULL)
        self._dwells.aim(signals, response)
        steps = response[:, columns.commands].cumsum(axis=0)
        drops = self._drops(rng, steps, low, high)
        dropped = np.tile(drops >= 0, 2)
        gain = steps[-1] - dropped * steps[np.tile(drops, 2), np.arange(steps.shape[1])]
        side = np.where(gain > 0, 1, -1)
        bunched = rng.random() < 0.6
        since = before[:, None] - self._lag
        """For how many ticks each command has been in force at the end."""
        last_step = (steps * side).argmax(axis=0) + bunched * self._lag
        short = since > last_step
        if rng.random() < 0.5:
            swing = response[np.clip(since[:, 0] + 1, 1, len(response) - 1), columns.commands] * side
            short = np.where(since < rng.integers(1, len(response) + 1), swing < 0, short)
        back = self._step + np.minimum(self._refill, high - low) * bunched * self._lag
        back = back * (1 if rng.random() < 0.6 else rng.uniform(1, 4))
        wanted = np.where(side > 0, high, low) - side * back * (short & ~dropped)
        for column, row in enumerate(self._table):
            signals[:, column] = np.searchsorted(row[:-1], wanted[:, column] - 1e-9) - FULL
        if bunched:
            units = columns.inverters
            own = last_step.reshape(2, units)[rng.integers(2)]
            signals[:, columns.undelayed] = FULL * ((since < own) & (since >= own - self._lag))
        for unit in np.flatnonzero(drops >= 0):
            tick = max(ticks - 1 - self._lag - drops[unit], 0)
            kind, first = (LOST, tick) if rng.random() < 0.6 else (CUT_OFF, max(tick + 1 - self._revert, 0))
            signals[first:, columns.dropouts.start + unit] = kind

    def _drops(self, rng: Generator, steps: Real, low: Real, high: Real) -> np.ndarray:
        """For each inverter, how many ticks before the end its drop takes effect; −1 for none."""

        def furthest(gain: Real) -> Real:
            each = np.maximum(gain * low, gain * high)
            return each.reshape(*gain.shape[:-1], 2, -1).sum(axis=-2)  # type: ignore[no-any-return]

        held, rebound = furthest(steps[-1]), furthest(steps[-1] - steps)
        drop_weight = (0, 1, 1, 2)[rng.integers(4)]
        return np.where(drop_weight * rebound.max(axis=0) > held, rebound.argmax(axis=0), -1)


def _moves(envelope: Envelope) -> Real:
    """Shape (4, commands): the least and most set-point, the largest lone step, and the rate."""
    certificate = envelope.certificate
    boxed = certificate is not None and kind_of(certificate).has_boxes
    rows = []
    for channel in "pq":
        for unit in envelope.problem.grid.inverters:
            entry = certificate.data["inverters"].get(unit.name, {}) if certificate and boxed else {}
            low, high = entry.get(channel, getattr(unit, f"{channel}_range"))
            rows.append((low, high, entry.get("step", high - low), entry.get("rate") or math.inf))
    return np.array(rows).T
