"""What a replay reads, and a run folder as one source of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from filter import Measurement
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.errors import InputError
from hil.files.table import show
from hil.telemetry.folder import RunFolder
from synthesis.work import Progress

PROGRESS_ROWS = 2000


class Moment(NamedTuple):
    """One inverter at one time, in per unit."""

    time_s: float
    inverter: str
    measured: Measurement | None
    current: float | None
    """As a share of the rated current, if it was recorded."""
    requested: tuple[float, float]
    applied: tuple[float | None, float | None]
    """What the inverter was really given, where that is known."""
    command: int | None = 0
    """The standing command's `seq`, or None for none. In a log, a command is new when its values are."""
    dropped: bool = False
    """A fault or a stop held the agent at the safe set-point."""


@dataclass(frozen=True)
class Recording:
    path: Path
    bench: Bench
    moments: Iterator[Moment]
    """For each inverter, in order of time."""
    in_step: bool
    """It has one moment for each cycle of an agent at the bench's period."""
    notes: list[str] = field(default_factory=list)
    """Complete once `moments` is used up."""


def read_run(path: Path, other_bench: Bench | None, progress: Progress) -> Recording:
    """With `other_bench`, the run is judged by other limits or another link than its own."""
    folder = RunFolder(path)
    own = load_bench(path / "bench.toml")
    bench = other_bench or own
    for name, spec in own.devices.items():
        if name not in bench.devices or bench.devices[name].base != spec.base:
            raise InputError(
                f"{bench.path}: it has no inverter {name} with the base power, voltage and frequency of "
                f"{own.path}. Give a bench with the run's inverters and bases."
            )
    if folder.summary is None:
        notes = ["The run did not end normally; what it recorded is replayed."]
    else:
        notes = [f"The run left its own certificate: {how}" for how in folder.summary["outside_certificate"]]
    in_step = bench.problem.link.period == folder.manifest["period_s"]
    return Recording(path, bench, _moments(folder, own, progress), in_step, notes)


def _moments(folder: RunFolder, bench: Bench, progress: Progress) -> Iterator[Moment]:
    for count, sample in enumerate(folder.samples()):
        if count % PROGRESS_ROWS == 0:
            progress("replaying", sample.time_s, max(folder.manifest["duration_s"], sample.time_s))
        if sample.inverter not in bench.devices or None in (sample.p_requested_pu, sample.q_requested_pu):
            raise InputError(
                f"{folder.path}: the sample of {show(sample.inverter)} at {sample.time_s:g} s has no "
                "command, or is for no inverter of bench.toml. Restore the folder from a copy."
            )
        v, hertz, p, q = sample.voltage_pu, sample.frequency_hz, sample.p_pu, sample.q_pu
        yield Moment(
            sample.time_s,
            sample.inverter,
            measurement(bench, v, hertz, p, q, sample.angle_rad),
            sample.current_pu,
            (sample.p_requested_pu, sample.q_requested_pu),
            (sample.p_applied_pu, sample.q_applied_pu),
            sample.command,
            sample.mode in ("safe", "stopped"),
        )


def measurement(
    bench: Bench, v: float | None, hertz: float | None, p: float | None, q: float | None, angle: float | None
) -> Measurement | None:
    if v is None or hertz is None or p is None or q is None:
        return None
    return Measurement(v, math.tau * (hertz - bench.base.frequency_hz), p, q, angle)
