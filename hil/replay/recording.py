"""What a replay reads, and a run folder as one source of it."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from filter import Bounds, Measurement
from hil.allocator.record import reaches
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import read_certificate
from hil.errors import InputError
from hil.files.table import show
from hil.telemetry.folder import RunFolder
from hil.telemetry.rows import GRANTS
from synthesis.work import Progress

PROGRESS_ROWS = 2000


class RecordedSample(NamedTuple):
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
    box: Bounds | None = None
    """The last that the run's allocator granted."""
    user_output: tuple[float, float] | None = None
    """What a user filter made of `requested` in the replay."""
    soc_percent: float | None = None
    """A battery's state of charge, if it was recorded."""
    stopped: bool = False
    """An emergency stop stood."""
    shadow: bool = False
    """Nothing was written to the inverter, so `applied` is only what would have been."""


@dataclass(frozen=True)
class Recording:
    path: Path
    bench: Bench
    moments: Iterator[RecordedSample]
    """For each inverter, in order of time."""
    in_step: bool
    """It has one moment for each cycle of an agent at the bench's period."""
    notes: list[str] = field(default_factory=list)
    """Complete once `moments` is used up."""
    granted_under: str | None = None
    """The digest of the certificate for which the moments' boxes were granted."""
    known_batteries: frozenset[str] = frozenset()
    """The batteries whose state of charge at the start is known, so that it can be counted from P."""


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
    if user := folder.manifest.get("user_filter"):
        notes.append(
            f"The run had the user filter {user['name']}. A replay runs only one that --user-filter names."
        )
    in_step = bench.problem.link.period == folder.manifest["period_s"]
    grants = reaches(path) if other_bench is None and (path / GRANTS).exists() else None
    digest = None if grants is None else read_certificate(path / "certificate.json").digest()
    batteries = frozenset(unit.name for unit in own.problem.grid.inverters if unit.battery)
    moments = _moments(folder, own, grants or [], progress)
    return Recording(path, bench, moments, in_step, notes, digest, batteries)


def _moments(
    folder: RunFolder, bench: Bench, grants: list[tuple[float, dict[str, Bounds]]], progress: Progress
) -> Iterator[RecordedSample]:
    unarmed = () if folder.manifest["armed"] else folder.manifest["hardware"]
    for count, sample in enumerate(folder.samples()):
        if count % PROGRESS_ROWS == 0:
            progress("replaying", sample.time_s, max(folder.manifest["duration_s"], sample.time_s))
        if sample.inverter not in bench.devices or None in (sample.p_requested_pu, sample.q_requested_pu):
            raise InputError(
                f"{folder.path}: the sample of {show(sample.inverter)} at {sample.time_s:g} s has no "
                "command, or is for no inverter of bench.toml. Restore the folder from a copy."
            )
        v, hertz, p, q = sample.voltage_pu, sample.frequency_hz, sample.p_pu, sample.q_pu
        taken = bisect_right(grants, sample.time_s + sample.cycle_s, key=lambda grant: grant[0])
        yield RecordedSample(
            sample.time_s,
            sample.inverter,
            measurement(bench, v, hertz, p, q, sample.angle_rad),
            sample.current_pu,
            (sample.p_requested_pu, sample.q_requested_pu),
            (sample.p_applied_pu, sample.q_applied_pu),
            sample.command,
            sample.mode in ("safe", "stopped"),
            grants[taken - 1][1].get(sample.inverter) if taken else None,
            soc_percent=sample.soc_percent,
            stopped=sample.mode == "stopped",
            shadow=sample.inverter in unarmed,
        )


def measurement(
    bench: Bench, v: float | None, hertz: float | None, p: float | None, q: float | None, angle: float | None
) -> Measurement | None:
    if v is None or hertz is None or p is None or q is None:
        return None
    return Measurement(v, math.tau * (hertz - bench.base.frequency_hz), p, q, angle)
