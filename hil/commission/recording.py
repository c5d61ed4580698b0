"""What one inverter showed while a set-point was stepped, in per unit, seconds and rad/s."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from plant.network import Real

Axis = Literal["P", "Q"]
_SLOWEST_REFRESH_S = 1.2


class Row(NamedTuple):
    time: float
    """When the reading arrived."""
    took: float
    omega: float
    v: float
    p: float
    q: float


@dataclass(frozen=True)
class StepRecording:
    time: Real
    omega: Real
    v: Real
    p: Real
    q: Real
    step_time: Real
    """When each write began."""
    step_size: Real
    lag: float
    """How long after a step the first movement was seen."""
    refresh: float
    """How long the device's registers stand still between two measurements; 0 if that does not show."""

    @property
    def spacing(self) -> float:
        """The usual time from one measurement to the next."""
        return float(np.median(np.diff(self.time)))

    def state(self, axis: Axis) -> Real:
        return self.omega if axis == "P" else self.v

    def power(self, axis: Axis) -> Real:
        return self.p if axis == "P" else self.q


def record(rows: Sequence[Row], steps: Sequence[tuple[float, float]], lag_s: float) -> StepRecording:
    """Leaves out readings whose time is in doubt, that repeat one measurement, or that came before
    arming had taken effect."""
    table, refresh = np.array(rows), refresh_time(rows, len(steps))
    time, took = table[:, 0], table[:, 1]
    kept = (took <= 3 * np.median(took) + 0.002) & (time >= min(time[0] + lag_s, steps[0][0] - lag_s / 4))
    kept &= np.diff(time, prepend=-np.inf) > 0
    if refresh:
        kept &= _fresh(table, refresh)
    time, _, omega, v, p, q = table[kept].T
    step_time, step_size = np.array(steps).T
    return StepRecording(time, omega, v, p, q, step_time, step_size, lag_s, refresh)


def refresh_time(rows: Sequence[Row], steps: int) -> float:
    """A device that measures less often than it is read never changes in two readings running."""
    table = np.array(rows)
    gaps = np.diff(table[_changed(table), 0])
    if len(gaps) < 2 * max(steps, 2):
        return 0.0
    shortest = float(np.quantile(gaps, 0.1))
    if not 2.5 * np.median(np.diff(table[:, 0])) < shortest < _SLOWEST_REFRESH_S:
        return 0.0
    return float(np.mean(gaps[gaps < 1.5 * shortest]))


def noise_of(readings: Real) -> float:
    """Its standard deviation, from how they usually change from one to the next."""
    return float(np.median(np.abs(np.diff(readings)))) / 0.954


def _changed(table: Real) -> np.ndarray:
    return np.append(False, np.diff(table[:, 2:], axis=0).any(axis=1))


def _fresh(table: Real, refresh: float) -> np.ndarray:
    """The first reading of each measurement. One that stands for longer was measured again."""
    fresh, due = _changed(table), -np.inf
    for index, time in enumerate(table[:, 0]):
        if fresh[index] or due == -np.inf:
            fresh[index], due = True, time + 1.25 * refresh
        elif time >= due:
            fresh[index], due = True, due + refresh
    return fresh
