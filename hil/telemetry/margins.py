"""How far a value is from its limits. A negative margin is a broken limit."""

from __future__ import annotations

from collections.abc import Sequence

from hil.telemetry.manifest import LimitValues
from hil.telemetry.records import Sample
from hil.telemetry.summary import Quantity

QUANTITIES: dict[Quantity, tuple[str, str]] = {
    "voltage_pu": ("voltage", "pu"),
    "frequency_hz": ("frequency", "Hz"),
    "current_pu": ("current", "pu"),
}
"""The word and the unit of each."""


def band_margin(value: float | None, band: Sequence[float]) -> float | None:
    """To the nearer end of the band."""
    return None if value is None else min(value - band[0], band[1] - value)


def band_used(value: float, band: Sequence[float]) -> float:
    """0 at the middle of the band, 1 at either end."""
    return abs(2 * value - band[0] - band[1]) / (band[1] - band[0])


def nearest_limit(sample: Sample, limits: LimitValues) -> tuple[float, str] | None:
    """The largest share of a limit that the sample uses, and which limit that is."""
    used = []
    if sample.voltage_pu is not None:
        used.append((band_used(sample.voltage_pu, limits["voltage_pu"]), "voltage"))
    if sample.frequency_hz is not None:
        used.append((band_used(sample.frequency_hz, limits["frequency_hz"]), "frequency"))
    if sample.current_pu is not None:
        used.append((sample.current_pu / limits["current_pu"], "current"))
    return max(used, default=None)


def changed(requested: float | None, applied: float | None) -> bool:
    return applied is not None and applied != requested


def was_changed(sample: Sample) -> bool:
    """Whether either set-point that was written is not the one asked for."""
    return changed(sample.p_requested_pu, sample.p_applied_pu) or changed(
        sample.q_requested_pu, sample.q_applied_pu
    )
