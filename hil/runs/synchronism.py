"""The synchronism check: whether, and how soon, a switch between two live sides may close."""

from __future__ import annotations

import math
from typing import NamedTuple

from hil.equipment.spec import SynchronismWindow
from hil.telemetry.meters import MeterSample

_WORTH_WAITING_S = 2.0
"""An angle that is inside the window, and reaches zero within this time, is left to do so."""
_AT_ZERO_DEG = 0.25


class Outlook(NamedTuple):
    wait_s: float
    """Until it may close, if the slip stays as it is. Zero means now, and infinity never."""
    obstacle: str = ""


def outlook(across: MeterSample, window: SynchronismWindow) -> Outlook:
    """What is None is no obstacle: a side is dead, or it is left to a real switch's own relay."""
    slip, angle, difference = across.slip_hz, across.angle_deg, across.voltage_difference_pu
    if slip is not None and abs(slip) > window.slip_hz:
        return Outlook(math.inf, f"the slip is {slip:+.3f} Hz, and {window.slip_hz:g} Hz is allowed")
    if difference is not None and abs(difference) > window.voltage_pu:
        words = f"the voltages differ by {difference:+.3f} pu, and {window.voltage_pu:g} pu is allowed"
        return Outlook(math.inf, words)
    if angle is None or abs(angle) <= min(_AT_ZERO_DEG, window.angle_deg):
        return Outlook(0.0)
    speed = 360 * abs(slip or 0.0)
    to_zero_s = (-angle * math.copysign(1, slip or 0.0)) % 360 / speed if speed else math.inf
    words = f"the angle is {angle:+.1f}° at a slip of {slip or 0.0:+.4f} Hz"
    words += f", and {window.angle_deg:.3g}° is allowed"
    if abs(angle) <= window.angle_deg:
        return Outlook(to_zero_s if to_zero_s < _WORTH_WAITING_S else 0.0, words)
    return Outlook(max(to_zero_s - window.angle_deg / speed, 1e-3) if speed else math.inf, words)
