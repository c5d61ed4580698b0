"""Commands by positive feedback of the plant's true state, which make a swing grow. Results call it `pump`.

    Pset = full × sign(g₀·(ω − mean ω)/λp + g₁·(P − P_start) + g₂·ΔP)
    Qset = full × sign(g₃·(v − v_start)/λq + g₄·(Q − Q_start) + g₅·ΔQ)

Δ is the change since the last tick. The script's own level decides the sign while the plant is at rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hil.campaign.script import FULL, Levels, Script
from plant.dynamics import Simulator
from plant.network import Real

_BIAS_PER_LEVEL = 1e-4


class StateFeedback:
    def __init__(self, scripts: Sequence[Script], plant: Simulator) -> None:
        self._runs = np.flatnonzero([script.feedback is not None for script in scripts])
        gains = np.array([script.feedback for script in scripts if script.feedback is not None])
        self._gains = gains.reshape(-1, 2, 3).T[:, :, None, :]
        droop = np.array([plant.droop_p, plant.droop_q])[..., self._runs]
        self._droop = np.where(droop > 0, droop, np.inf)  # A following inverter has none.
        self._start_v = plant.v[:, self._runs]
        self._start = self._last = self._power(plant)

    def command(self, plant: Simulator, commands: Levels) -> None:
        """Overwrites these runs' levels, so that the script keeps what was commanded."""
        if not self._runs.size:
            return
        omega, v = plant.terminal[1:, :, self._runs]
        power = self._power(plant)
        swing = np.array([omega - omega.mean(axis=0), v - self._start_v]) / self._droop
        signal = self._gains[0] * swing + self._gains[1] * (power - self._start)
        signal += self._gains[2] * (power - self._last)
        self._last = power
        biased = signal.reshape(len(commands), -1) + _BIAS_PER_LEVEL * commands[:, self._runs]
        commands[:, self._runs] = np.where(biased > 0, FULL, -FULL)

    def _power(self, plant: Simulator) -> Real:
        power = plant.power[:, self._runs]
        return np.array([power.real, power.imag])
