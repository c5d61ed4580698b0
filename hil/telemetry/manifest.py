"""The shape of run.json, which is written before a run starts. With it a killed run can still be read.

Annotations are not postponed here: that would hide `NotRequired` from the check of a stored file.
"""

from typing import NotRequired, TypedDict


class LimitValues(TypedDict):
    voltage_pu: list[float]
    frequency_hz: list[float]
    current_pu: float


class Manifest(TypedDict):
    format: int
    version: str
    """Of droopguard."""
    run: str
    """Unique; the `run` tag in InfluxDB."""
    started_unix_s: float
    """The time of day at time_s = 0."""
    bench: str
    scenario: str
    inverters: list[str]
    hardware: list[str]
    armed: bool
    clock: str
    filter: str
    filter_reason: str
    limits: LimitValues
    """Those that hold at every instant. Where inverters have their own, the narrowest of all."""
    limits_by_inverter: NotRequired[dict[str, LimitValues]]
    """Only where inverters have limits of their own."""
    period_s: float
    delay_s: float
    duration_s: float
    repeat: str
    """The command that repeats the run, typed inside its folder."""
    notes: list[str]


def limits_of(manifest: Manifest, inverter: str) -> LimitValues:
    return manifest.get("limits_by_inverter", {}).get(inverter, manifest["limits"])
