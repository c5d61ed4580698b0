"""The shape of run.json, which is written before a run starts. With it a killed run can still be read."""

from __future__ import annotations

from typing import TypedDict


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
    period_s: float
    delay_s: float
    duration_s: float
    repeat: str
    """The command that repeats the run, typed inside its folder."""
    notes: list[str]
