"""Simulates many scripts at once, with the agents' laws and the timing of the virtual clock.

Each tick reads rounded measurements, asks the law for bounds, clamps the standing command, and
writes it; the rounded set-point takes effect one delay later. While the law reports a state that
does not fit its certificate, the safe set-point takes the command's place. So it does while an agent has
no reading, and until that agent has recovered and been sent its command again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from filter import ARRAYS, Law
from filter.fixed import FixedBounds
from hil.campaign.dwell import Dwells
from hil.campaign.envelope import Envelope, rounding, sensor_tolerances, split_demands, values
from hil.campaign.feedback import StateFeedback
from hil.campaign.link import DelayedWrites
from hil.campaign.peaks import Peaks
from hil.campaign.script import CUT_OFF, Levels, Mask, Script, weather_dependent
from hil.campaign.user_filter import BatchUserFilter, batch_user_filter
from hil.errors import BenchFailure
from plant.dynamics import Simulator
from plant.network import Real
from synthesis.closed_loop import ClosedLoop
from synthesis.kinds import make_law

_LARGEST_BATCH = 1000
_BATCH_BYTES = 64_000_000
_UNSETTLED = 1e-3


@dataclass(frozen=True)
class BatchOutcome:
    """Arrays whose shape is not given have one entry per run."""

    signals: Levels
    """Shape (ticks, columns, runs): the scripts as they were played, feedback included."""
    start: Real
    """Shape (limits,): the peaks at rest, which all runs share."""
    history: Real
    """Shape (ticks, limits, runs): the peaks up to the end of each period."""
    peaks: Real
    """Shape (limits, inverters, runs), over the whole run."""
    asked: Real
    """Σ |commanded − nominal| over inverters, P and Q, and the ticks in which the agent takes commands."""
    withheld: Real
    """Σ |written − commanded|, likewise."""
    status: NDArray[np.int64]
    """Every `Status` bit that any law raised."""
    collapsed: bool
    """In some run the loads' voltages had no solution, so its trajectory cannot be trusted."""
    user_faulted: Mask
    """Whether the user's filter had a fault."""
    user_fault: str | None
    """The first of those faults."""


def batch_size(envelope: Envelope, ticks: int) -> int:
    """Long runs and large benches go in smaller batches, which bounds a worker's memory."""
    bytes_per_run = ticks * (2 * envelope.columns.count + 48)
    return max(min(_BATCH_BYTES // bytes_per_run, _LARGEST_BATCH), 1)


def simulate(envelope: Envelope, scripts: Sequence[Script]) -> BatchOutcome:
    """The scripts must be equally long."""
    with batch_user_filter(envelope, len(scripts)) as user:
        return _simulate(envelope, scripts, user)


def _simulate(envelope: Envelope, scripts: Sequence[Script], user: BatchUserFilter | None) -> BatchOutcome:
    problem, columns, runs = envelope.problem, envelope.columns, len(scripts)
    signals = np.stack([script.signals for script in scripts], axis=1).transpose(0, 2, 1)
    Dwells(problem).enforce(signals)
    traits = values(envelope.traits, np.stack([script.traits.ravel() for script in scripts], axis=-1))
    droop_p, droop_q, tau, delays = traits.reshape(4, columns.inverters, runs)
    plant = Simulator(problem.grid, runs)
    agents = _Agents(envelope, plant, user)
    loop, link = agents.loop, DelayedWrites(envelope, agents.loop, delays, np.array([droop_p, droop_q]))
    plant.droop_p *= droop_p
    plant.droop_q *= droop_q
    plant.tau *= tau
    plant.refresh()
    peaks, feedback = Peaks(problem, plant), StateFeedback(scripts, plant)
    start = peaks.worst()[:, 0]
    history = np.empty((len(signals), len(start), runs))
    loads, ties = np.zeros_like(signals[0, columns.demands]), problem.grid.ties()
    signals[0, columns.commands] = signals[0, columns.dropouts] = 0
    boxes = np.stack(envelope.boxes, axis=-1) if envelope.boxes else None
    sequences = np.array([envelope.sequence_of(script.ancestor) for script in scripts if envelope.boxes])
    for tick, row in enumerate(signals):
        if boxes is not None and (tick == 0 or (boxes[tick] != boxes[tick - 1]).any()):
            agents.boxes = boxes[tick].take(sequences, axis=-1).reshape(2, *loop.nominal.shape)
        if tick:
            feedback.command(plant, row[columns.commands])
        levels = np.ascontiguousarray(row)
        now = values(envelope.signals[: columns.offsets.stop], levels[: columns.offsets.stop])
        written = agents.cycle(now[columns.commands], now[columns.offsets], levels[columns.dropouts])
        link.send(written, levels[columns.undelayed] > 0, levels[columns.dropouts] == CUT_OFF)
        if (levels[columns.demands] != loads).any():
            loads, demand = levels[columns.demands], now[columns.demands]
            powers, plant.source_state[1:, ties], available = split_demands(problem.grid, demand)
            for index, power in zip(weather_dependent(problem.grid), available, strict=True):
                plant.set_available(index, power)
            plant.set_loads(powers)
        for _ in loop.wait(link.phases, peaks.observe):
            pass
        history[tick] = peaks.worst()
        if not np.isfinite(history[tick]).all():
            raise BenchFailure(f"the simulation gave no number at {plant.time:g} s, so there is no verdict")
    collapsed = plant.unsettled > _UNSETTLED
    return BatchOutcome(
        signals,
        start,
        history,
        peaks.so_far(),
        agents.asked,
        agents.withheld,
        loop.status,
        collapsed,
        np.asarray(user.faulted.any(axis=0)) if user else np.zeros(runs, bool),
        user.first_fault if user else None,
    )


class _Agents:
    """One law per connected inverter, each on arrays with an entry per run."""

    def __init__(self, envelope: Envelope, plant: Simulator, user: BatchUserFilter | None) -> None:
        certificate, self._user = envelope.certificate, user
        laws: dict[int, Law] = {
            index: make_law(certificate, unit.name, ARRAYS)
            if certificate
            else FixedBounds(unit.p_range, unit.q_range)
            for index, unit in enumerate(envelope.problem.grid.inverters)
            if unit.connected
        }
        self.loop = ClosedLoop(plant, laws, envelope.problem.link.period, fall_back=True)
        self.boxes: Real | None = None
        """The least and the most set-points, under a filter that has an allocator."""
        self._nominal = self.loop.nominal
        self._tolerances = sensor_tolerances(envelope.problem)[..., None]
        self._read = rounding(envelope.registers.measured)
        self._read_angle = rounding(envelope.registers.angle)
        self._on = list(laws) if len(laws) < len(plant.p_set) else slice(None)
        self._recover, self._wait = envelope.recover_ticks, envelope.wait_ticks
        self._faulted = np.zeros(self._nominal.shape[1:], int)
        """For how many more ticks, this one included, each agent has no command."""
        self._held = self._faulted.copy()
        """Likewise for the law's wait, which begins anew when an agent has taken back its device."""
        self.asked, self.withheld = np.zeros((2, self._nominal.shape[-1]))

    def cycle(self, commands: Real, offsets: Real, dropouts: Levels) -> Real:
        """Returns Pset and Qset, of shape (2, inverters, runs)."""
        seen = self.loop.measure()
        seen[:4] = self._read(seen[:4] + offsets.reshape(seen[:4].shape) * self._tolerances)
        seen[4] = self._read_angle(seen[4] - math.tau * np.rint(seen[4] / math.tau))
        blind = dropouts != 0
        self._held = np.where(dropouts == CUT_OFF, self._wait + 2, np.maximum(self._held - 1, 0))
        self._faulted = np.where(blind, self._recover + 1, np.maximum(self._faulted - 1, 0))
        commands = np.where(self._faulted > 0, self._nominal, commands.reshape(self._nominal.shape))
        followed = commands
        if self._user:
            time_s = round(self.loop.tick * self.loop.period, 9)
            followed = self._user.apply(time_s, seen[:4], commands, self._faulted == 0)
            followed = np.where(self._user.faulted, self._nominal, followed)
        followed = np.where(self._held > 0, self._nominal, followed)
        written = self.loop.clamp(followed, seen, blind, self.boxes)
        self.asked += np.abs(commands - self._nominal)[:, self._on].sum(axis=(0, 1))
        self.withheld += (np.abs(written - commands).sum(axis=0) * (self._faulted == 0))[self._on].sum(axis=0)
        return written
