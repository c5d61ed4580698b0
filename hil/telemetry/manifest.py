"""The shape of run.json, which is written before a run starts. With it a killed run can still be read.

Annotations are not postponed here: that would hide `NotRequired` from the check of a stored file.
"""

from typing import NotRequired, TypedDict


class LimitValues(TypedDict):
    voltage_pu: list[float]
    frequency_hz: list[float]
    current_pu: float


class DeviceRecord(TypedDict):
    """What a device said of itself before the run. None stands for what was not read from it."""

    maker: str | None
    model: str | None
    serial: str | None
    firmware: str | None
    address: str | None
    """None for an emulated inverter."""
    named_in_map: str | None
    """The maker and model that its register map states."""


class UserFilterRecord(TypedDict):
    name: str
    """FILE.py:CLASS."""
    path: str | None
    sha256: str | None
    """Of user-filter.py. Both are None for a class that no file defines."""


class UnitRecord(TypedDict):
    kind: str
    """It is "forming" or "following" for an inverter, or "genset"."""
    soc_range_percent: list[float] | None
    minimum_load_pu: float | None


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
    units: NotRequired[dict[str, UnitRecord]]
    """Only with a genset, a following inverter or a battery. telemetry.csv then has every column."""
    period_s: float
    delay_s: float
    duration_s: float
    repeat: str
    """The command that repeats the run, typed inside its folder."""
    notes: list[str]
    """About the input files. The operator's own notes are in notes.jsonl."""
    operator: NotRequired[str | None]
    """As given with --operator."""
    login: NotRequired[str]
    """The user and the computer that ran it, as user@host."""
    devices: NotRequired[dict[str, DeviceRecord]]
    meter_devices: NotRequired[dict[str, DeviceRecord]]
    equipment: NotRequired[dict[str, str]]
    """The address of each load bank, breaker and grid simulator that the run may operate."""
    continuous_limits: NotRequired[dict[str, LimitValues]]
    """By inverter, where the bench has any."""
    user_filter: NotRequired[UserFilterRecord]
    meters: NotRequired[list[str]]
    """Their samples are in meters.csv."""


def limits_of(manifest: Manifest, inverter: str) -> LimitValues:
    return manifest.get("limits_by_inverter", {}).get(inverter, manifest["limits"])


def lasting_limits_of(manifest: Manifest, inverter: str) -> LimitValues:
    """The continuous limits, or else the peak ones."""
    return manifest.get("continuous_limits", {}).get(inverter) or limits_of(manifest, inverter)


def filter_label(manifest: Manifest) -> str:
    user = manifest.get("user_filter")
    return f"filter {manifest['filter']}" + (f" behind {user['name']}" if user else "")
