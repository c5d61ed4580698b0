"""The virtual clock's speed through the agents, and a run's memory when it is ten times as long.

Both are of the whole `run` command under hostile dispatch, from start-up to the written report.
"""

from __future__ import annotations

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.processes import FOUR, hostile_scenario, peak_mb
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter

_SPEED, _STIFF_SPEED, _GROWTH = 60, 30, 1.2


def measure(quick: bool) -> list[Row]:
    short_s = 12 if quick else 120
    long_s = 10 * short_s
    (_, short_mb), (speed, long_mb) = _run(FOUR, "sampled", short_s), _run(FOUR, "sampled", long_s)
    speeds = (
        ("four inverters", speed, _SPEED),
        ("ramp on campus", _run(BENCHES / "campus.toml", "ramp", long_s)[0], _STIFF_SPEED),
    )
    return [
        *(
            Row(
                f"Virtual clock, {name}, {long_s} s", f"{x:.1f} times real time", "", f"{aim} times", x >= aim
            )
            for name, x, aim in speeds
        ),
        Row(
            "Memory of a run ten times as long",
            f"{long_mb:.0f} MB ({long_mb / short_mb:.2f} times)",
            f"{short_mb:.0f} MB for {short_s} s",
            f"at most {_GROWTH} times",
            long_mb <= _GROWTH * short_mb,
        ),
    ]


def _run(path: Path, choice: str, duration_s: float) -> tuple[float, float]:
    """Its speed as a multiple of real time, and its memory in MB."""
    bench = load_bench(path)
    obtain_filter(bench, choice)
    with TemporaryDirectory() as name:
        scenario = hostile_scenario(Path(name), list(bench.devices), duration_s)
        start = time.perf_counter()
        memory = peak_mb(
            "run", path, scenario, "--clock", "virtual", "--filter", choice, "--out", Path(name) / "run"
        )
        return duration_s / (time.perf_counter() - start), memory
