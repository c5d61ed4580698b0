"""How far the set-point in force may be from the one that was asked, against what a certificate allows."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.devices.device import DeviceInfo


def largest_error(step: float, furthest: float, droop_error: float, takes_vf: bool) -> float:
    """In the unit of the register's `step`, and of the `furthest` set-point from zero.

    A frequency or voltage is computed with the bench's gain λ, but the inverter droops from it with its own
    λ'. That is the set-point Pset·λ/λ', and λ' may be as little as λ·(1 − `droop_error`).
    """
    return (step / 2 + droop_error * furthest) / (1 - droop_error) if takes_vf else step / 2


def two_digits_up(share: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(share)) - 1)
    return float(f"{math.ceil(share / unit - 1e-9) * unit:.2g}")


def set_point_misfit(
    info: DeviceInfo, rating_va: float, furthest: Sequence[float], allowed: float, droop_error: float
) -> str | None:
    """`furthest`, the largest |Pset| and |Qset|, and `allowed`, the tolerance, are shares of rating."""
    if info.set_point_step is None:
        return None
    needed, step = max(
        (largest_error(step / rating_va, largest, droop_error, info.takes_vf), step)
        for step, largest in zip(info.set_point_step, furthest, strict=True)
    )
    if needed <= allowed * (1 + 1e-9):
        return None
    cause = f"its set-point moves in steps of {step:.4g} W or var"
    if info.takes_vf:
        cause = (
            f"it takes a frequency and a voltage, so {cause}, and an error of {droop_error * 100:g}% in a "
            f"droop gain (tolerance.droop) moves it by up to {needed * rating_va - step / 2:.4g} more"
        )
    return (
        f"{cause}, but [tolerance] allows an error of only {allowed * rating_va:g}; "
        f"tolerance.set_point = {two_digits_up(needed):g} would do"
    )
