"""Steps the set-points of one inverter, and records the answer. Nothing else here writes to a device."""

from __future__ import annotations

import asyncio
import math
import random
from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import numpy as np

from hil.commission.fit import LONGEST_DELAY_S
from hil.commission.monitor import LimitMonitor, NearLimit, NotSafe
from hil.commission.recording import Axis, Row, StepRecording, record, refresh_time
from hil.commission.revert import RevertTrial
from hil.devices import leaving
from hil.devices.device import DeviceInfo, SetPoint
from hil.errors import BenchFailure

# Levels as shares of the step, and holds as shares of the usual one. They are uneven so that the answer
# crosses the registers' counts at many places, and so that no delay can pass for another.
_PATTERN = (
    (0.5, 1.0), (-0.5, 0.83), (1.0, 1.21), (-1.0, 0.92), (0.85, 1.13), (-0.95, 0.77), (0.9, 1.06),
    (-0.75, 1.29), (1.0, 0.71), (-0.9, 0.97), (0.95, 0.64), (-1.0, 1.17), (0.7, 0.88), (-0.85, 0.74),
    (1.0, 1.1), (0.0, 1.3),
)  # fmt: skip
_STEPS_WITHOUT_ANSWER = 3
_SHORTEST_POLL_S, _LONGEST_POLL_S = 0.004, 0.02
_POLLS_PER_NEIGHBOUR = 3
_READINGS_PER_HOLD = 8
_CALM, _LONGEST_SWING_S = 0.015, 10.0
"""The first is a share of the step."""
_REVERT_LEVEL = 0.7
_REVERT_SLACK_S = 1.0
"""Timers count whole seconds."""


class StepResults(NamedTuple):
    recording: StepRecording | None
    """None if the steps moved nothing."""
    neighbours_read: dict[str, StepRecording]
    """What other inverters showed meanwhile."""
    cycle_s: float
    """What one read and one write usually took."""


def resolutions(monitor: LimitMonitor, name: str, info: DeviceInfo, axis: Axis) -> tuple[float, float]:
    """Of a channel's state and power."""
    fine, base = info.resolution, monitor.setups[name].base
    state = math.tau * (fine.frequency_hz or 0) if axis == "P" else (fine.voltage_v or 0) / base.voltage_v
    power = ((fine.p_w if axis == "P" else fine.q_var) or 0) / base.power_va
    return max(state, 1e-9), max(power, 1e-9)


@asynccontextmanager
async def in_control(monitor: LimitMonitor, name: str, sign: int) -> AsyncIterator[SetPoint]:
    """Arms the device, and leaves it at its safe set-point. `sign` corrects the bench's var sign.

    Near a limit it is put back as it was found instead, since the safe set-point itself may be at fault.
    """
    setup, device, revert_s = monitor.setups[name], monitor.devices[name], monitor.bench.problem.link.revert
    safe = setup.set_point(setup.inverter.p_set, sign * setup.inverter.q_set)
    failure, set_point_suspect = "", False
    monitor.check_stop()
    try:
        await device.arm(safe, revert_s)
        yield safe
    except BenchFailure as error:
        failure, set_point_suspect = f"{error}. ", isinstance(error, NearLimit)
    finally:
        if set_point_suspect:
            left = await leaving.hand_back(device) or (
                "is back as it was found. Lower --step, or check the set-points' scale and word order "
                "in its map"
            )
            raise NotSafe(f"{failure}{name} {left}")
        if unconfirmed := await leaving.release(device):
            raise NotSafe(
                f"{failure}The safe set-point of {name} could NOT be confirmed ({unconfirmed}). Its revert "
                f"timer should restore it within {revert_s:g} s: check the inverter"
            ) from None
    if failure:
        raise BenchFailure(f"{failure}{name} is back at its safe set-point")


class Steps:
    """Steps one armed inverter. `step` is a share of rating, and `sign` corrects the bench's var sign.

    `tau_s` sets only the pace. Without it, readings come as fast as they may and holds follow the bench.
    """

    def __init__(
        self, monitor: LimitMonitor, name: str, info: DeviceInfo, step: float, sign: int, tau_s: float | None
    ):
        self._monitor, self._name, self._info, self._sign = monitor, name, info, sign
        self._device, self._link = monitor.devices[name], monitor.bench.problem.link
        setup = monitor.setups[name]
        self._unit, self._power_va = setup.inverter, setup.base.power_va
        # Voltage is read far more finely than frequency, so half the step does for Q.
        self._step = {"P": step * self._unit.rating, "Q": step * self._unit.rating / 2}
        self._tau_s = tau_s or self._unit.tau
        self._poll_s = min(max((tau_s or 0) / 50, _SHORTEST_POLL_S), _LONGEST_POLL_S)
        self._dither = random.Random(0)
        self._now = asyncio.get_running_loop().time
        self._rows: list[Row] = []
        self._neighbours_read: dict[str, list[Row]] = {}
        self._edges: list[tuple[float, float]] = []
        self._written_at = self._looked_round_at = math.inf

    async def run(
        self, axis: Axis, neighbours: Sequence[str], progress: Callable[[float], None], to_rest: bool = False
    ) -> StepResults:
        """Each step waits for its answer, so no second one is under way when a limit comes near.

        `neighbours` are other inverters that are recorded too. With `to_rest`, each step also waits for P to
        stop swinging.
        """
        self._neighbours_read, write_times = {name: [] for name in neighbours}, []
        async with in_control(self._monitor, self._name, self._sign) as safe:
            await self._hold(safe, self._link.delay + self._hold_s())
            await self._hold(safe, self._hold_s())
            moved, lag_s, level = self._detector(axis), None, 0.0
            calm = _CALM * self._step[axis] + 1.5 * self._swing()
            for index, (share, hold) in enumerate(_PATTERN):
                progress(index / len(_PATTERN))
                before, (target, level) = level, self._target(safe, axis, share)
                self._edges.append((self._now(), level - before))
                await self._write(target)
                write_times.append(self._now() - self._edges[-1][0])
                # So that a jump falls at another place between two readings each time.
                await asyncio.sleep(self._dither.random() * self._rows[-1].took * (index > 0))
                if lag_s is not None:
                    await self._hold(target, lag_s)
                elif await self._hold(target, LONGEST_DELAY_S, moved):
                    lag_s = self._now() - self._edges[-1][0]
                elif index + 1 == _STEPS_WITHOUT_ANSWER:
                    break
                await self._hold(target, hold * self._hold_s())
                patience_ends = self._now() + _LONGEST_SWING_S
                while to_rest and self._swing() > calm and self._now() < patience_ends:
                    await self._hold(target, self._hold_s() / 2)
                for name, rows in self._neighbours_read.items():
                    rows.append(await self._read(name))
                    await self._keep_alive(target)
                await self._audit()
        cycle_s = float(np.median([row.took for row in self._rows]) + np.median(write_times))
        if lag_s is None:
            return StepResults(None, {}, cycle_s)
        neighbours_read = {
            name: record(rows, self._edges, lag_s) for name, rows in self._neighbours_read.items()
        }
        return StepResults(record(self._rows, self._edges, lag_s), neighbours_read, cycle_s)

    async def fall_silent(self, answered: Mapping[Axis, StepRecording]) -> RevertTrial:
        """Steps the set-points that have answered, and then only reads until the revert timer has run out."""
        lag_s = max(each.lag + 2 * each.refresh for each in answered.values())
        settled_s = max(self._hold_s(), *(2 * each.spacing for each in answered.values()))
        wait_s = lag_s + 3 * self._tau_s + settled_s
        async with in_control(self._monitor, self._name, self._sign) as safe:
            await self._hold(safe, wait_s + lag_s)
            target, sizes, stepped_at = safe, {}, self._now()
            for axis in answered:
                either = (self._target(target, axis, way * _REVERT_LEVEL) for way in (1, -1))
                target, sizes[axis] = max(either, key=lambda each: round(abs(each[1] / self._step[axis]), 1))
            await self._write(target)
            await self._hold(target, wait_s)
            await self._audit()
            silent_at = self._now()
            await self._hold(None, self._link.revert + _REVERT_SLACK_S + wait_s)
            ends = stepped_at, silent_at, self._now()
        recording = record(self._rows, [(stepped_at, 0.0)], lag_s)
        return RevertTrial(recording, sizes, ends, settled_s, self._link.revert)

    def _swing(self) -> float:
        """The standard deviation of P over the last half of a hold."""
        first = bisect_left(self._rows, self._now() - self._hold_s() / 2, key=lambda row: row.time)
        return float(np.std([row.p for row in self._rows[min(first, len(self._rows) - 2) :]]))

    def _hold_s(self) -> float:
        """Long enough to settle, and for a slow link to show that."""
        recent: Sequence[Row] = self._rows[-50:]
        spacing = float(np.median(np.diff([row.time for row in recent]))) if len(recent) > 1 else 0.0
        refresh = refresh_time(self._rows, len(self._edges)) if self._edges else 0.0
        return min(max(2 * self._tau_s, 0.4, _READINGS_PER_HOLD * max(spacing, refresh)), 4.0)

    def _target(self, others: SetPoint, axis: Axis, share: float) -> tuple[SetPoint, float]:
        """The set-point to write, and how far it is from the safe one, as its register will round both."""
        unit = self._unit
        nominal, ends, turn = (
            (unit.p_set, unit.p_range, 1) if axis == "P" else (unit.q_set, unit.q_range, self._sign)
        )
        quantum = (self._info.set_point_step or (0.0, 0.0))["PQ".index(axis)] / self._power_va or 1e-9
        value = turn * min(max(nominal + share * self._step[axis], ends[0]), ends[1])
        # A register of hertz or volts may have a count at a set-point other than zero.
        zero = self._info.set_point_origin["PQ".index(axis)] / self._power_va
        level = (round((value - zero) / quantum) - round((turn * nominal - zero) / quantum)) * quantum
        watts = value * self._power_va
        return (SetPoint(watts, others.q_var) if axis == "P" else SetPoint(others.p_w, watts)), level

    def _detector(self, axis: Axis) -> Callable[[], bool]:
        """Says whether the last reading is clearly outside what was seen at rest."""

        def values(row: Row) -> np.ndarray:
            return np.array((row.omega, row.p) if axis == "P" else (row.v, row.q))

        rest = np.array([values(row) for row in self._rows[len(self._rows) // 2 :]])
        low, high = rest.min(axis=0), rest.max(axis=0)
        counts = np.array(resolutions(self._monitor, self._name, self._info, axis))
        clear = (high - low) / 2 + np.maximum(1.5 * counts, (0, 0.02 * self._step[axis]))
        return lambda: bool((abs(values(self._rows[-1]) - (low + high) / 2) > (high - low) / 2 + clear).any())

    async def _hold(
        self, target: SetPoint | None, seconds: float, until: Callable[[], bool] | None = None
    ) -> bool:
        """Keeps reading. With a `target`, it keeps the revert timer alive too."""
        end_s = self._now() + seconds
        self._written_at = min(self._written_at, self._now())
        self._looked_round_at = min(self._looked_round_at, self._now())
        while True:
            began = self._now()
            self._rows.append(await self._read(self._name))
            turn, phase = divmod(len(self._rows), _POLLS_PER_NEIGHBOUR)
            if self._neighbours_read and phase == 0:
                name = list(self._neighbours_read)[turn % len(self._neighbours_read)]
                self._neighbours_read[name].append(await self._read(name))
            if target is not None:
                await self._keep_alive(target)
            if self._now() - self._looked_round_at >= max(
                min(self._link.period, 0.1), 4 * self._rows[-1].took
            ):
                self._looked_round_at = self._now()
                await self._monitor.read_another(self._name)
            await asyncio.sleep(max(began + self._poll_s * self._dither.uniform(0.75, 1.25) - self._now(), 0))
            if until is not None and until():
                return True
            if self._now() >= end_s:
                return False

    async def _keep_alive(self, target: SetPoint) -> None:
        if self._now() - self._written_at >= self._link.period:
            await self._write(target)

    async def _read(self, name: str) -> Row:
        began = self._now()
        read = await self._monitor.read(name)
        return Row(self._now(), self._now() - began, read.omega, read.v, read.p, read.q)

    async def _audit(self) -> None:
        if difference := await self._device.audit():
            raise BenchFailure(f"a write to {self._name} did not read back: {difference}")

    async def _write(self, target: SetPoint) -> None:
        self._monitor.check_stop()
        began = self._now()
        if began - self._written_at > self._link.revert:
            raise BenchFailure(
                f"{began - self._written_at:.1f} s passed between two writes to {self._name}, so its revert "
                "timer ran out; raise revert_s in the bench's [link]"
            )
        await self._device.write(target)
        self._written_at = began
