"""How far the set-point in force may be from the one that was asked, against what a certificate allows."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.devices.device import DeviceInfo


def set_point_misfit(
    info: DeviceInfo, rating_va: float, furthest: Sequence[float], allowed: float, droop_error: float
) -> str | None:
    """`furthest` holds the largest |Pset| and |Qset|, and `allowed` is `tolerance.set_point`, all of rating.

    A frequency or voltage is computed with the bench's gain λ, but the inverter droops from it with its own
    λ'. That is the set-point Pset·λ/λ', so it errs by up to |Pset|·ε/(1 − ε), where ε is `droop_error`.
    """
    if info.set_point_step is None:
        return None
    drift = droop_error / (1 - droop_error) if info.takes_vf else 0.0
    needed, step, reach = max(
        (step / 2 / rating_va + drift * reach, step, reach)
        for step, reach in zip(info.set_point_step, furthest, strict=True)
    )
    if needed <= allowed * (1 + 1e-9):
        return None
    cause = f"its set-point moves in steps of {step:.4g} W or var"
    if info.takes_vf:
        cause = (
            f"it takes a frequency and a voltage, so {cause}, and an error of {droop_error * 100:g}% in a "
            f"droop gain (tolerance.droop) moves it by up to {drift * reach * rating_va:.4g} more"
        )
    unit = 10.0 ** (math.floor(math.log10(needed)) - 1)
    return (
        f"{cause}, but [tolerance] allows an error of only {allowed * rating_va:g}; "
        f"tolerance.set_point = {math.ceil(needed / unit - 1e-9) * unit:.2g} would do"
    )
