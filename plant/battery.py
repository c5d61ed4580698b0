"""A battery's state of charge, from the power at its inverter's terminal."""

from __future__ import annotations

from plant.grid import Battery


class ChargeCounter:
    """Integrates by the trapezoidal rule. The model lets the charge pass empty and full."""

    def __init__(self, battery: Battery) -> None:
        self.battery, self.charge = battery, battery.charge
        self._last: tuple[float, float] | None = None

    def add(self, time: float, p: float) -> float:
        """Returns the state of charge at `time`, as a share of the battery's energy."""
        rate = self.battery.charge_rate(p)
        if self._last:
            self.charge += (self._last[1] + rate) / 2 * (time - self._last[0])
        self._last = time, rate
        return self.charge
