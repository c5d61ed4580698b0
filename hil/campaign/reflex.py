"""Commands that answer the plant's true state, as one pushes a swing.

    Pset = full × sign(g₀·(ω − mean ω)/λp + g₁·(P − P_start) + g₂·ΔP)
    Qset = full × sign(g₃·(v − v_start)/λq + g₄·(Q − Q_start) + g₅·ΔQ)

Δ is the change since the last tick. The script's own level tips the balance while the plant is at rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hil.campaign.script import FULL, Levels, Script
from plant.dynamics import Simulator
from plant.network import Real

_TIP_PER_LEVEL = 1e-4


class Reflexes:
    def __init__(self, scripts: Sequence[Script], plant: Simulator) -> None:
        self._runs = np.flatnonzero([script.reflex is not None for script in scripts])
        gains = np.array([script.reflex for script in scripts if script.reflex is not None])
        self._gains = gains.reshape(-1, 2, 3).T[:, :, None, :]
        self._droop = np.array([plant.droop_p, plant.droop_q])[..., self._runs]
        self._start_v = plant.v[:, self._runs]
        self._start = self._last = self._power(plant)

    def answer(self, plant: Simulator, commands: Levels) -> None:
        """Overwrites these runs' levels, so that the script keeps what was commanded."""
        if not self._runs.size:
            return
        omega, v = plant.terminal[1:, :, self._runs]
        power = self._power(plant)
        swing = np.array([omega - omega.mean(axis=0), v - self._start_v]) / self._droop
        urge = self._gains[0] * swing + self._gains[1] * (power - self._start)
        urge += self._gains[2] * (power - self._last)
        self._last = power
        tipped = urge.reshape(len(commands), -1) + _TIP_PER_LEVEL * commands[:, self._runs]
        commands[:, self._runs] = np.where(tipped > 0, FULL, -FULL)

    def _power(self, plant: Simulator) -> Real:
        power = plant.power[:, self._runs]
        return np.array([power.real, power.imag])
