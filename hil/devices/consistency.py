"""Compares a device's current with its own P, Q and V.

The most loaded phase carries at least |S|/V, and three times that if one phase carries everything; or twice,
where one leg of a split phase does.
All values are per unit of the inverter's own rating: `power` is |P + jQ|.
"""

from __future__ import annotations

_GAIN_ERROR = 0.1
_OFFSET_BELOW = 0.05
_OFFSET_ABOVE = 0.2
"""Harmonics and a filter capacitor draw current that P and Q do not show."""
_LEAST_VOLTAGE = 1e-3


def implied_current(power: float, voltage: float) -> float:
    return power / (_LEAST_VOLTAGE if voltage < _LEAST_VOLTAGE else voltage)


def current_misfit(current: float, power: float, voltage: float, phases: int = 3) -> str | None:
    """Says so if the three cannot all be right."""
    implied = implied_current(power, voltage)
    least = (1 - _GAIN_ERROR) * implied - _OFFSET_BELOW
    most = (phases if phases > 2 else 2) * (1 + _GAIN_ERROR) * implied + _OFFSET_ABOVE
    if least <= current <= most:
        return None
    return (
        f"its current reads {current:.2f} of rated where its P, Q and voltage imply {implied:.2f}; "
        "check those registers and their scale"
    )
