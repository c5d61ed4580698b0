"""The virtual clock's speed through the agents, and a run's memory when it is ten times as long.

Both are of the whole `run` command under hostile dispatch, from start-up to the written report.
"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

from benchmarks.processes import FOUR, hostile_scenario, peak_mb
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain_filter

_SPEED, _GROWTH = 20, 1.2


def measure(quick: bool) -> list[Row]:
    bench = load_bench(FOUR)
    obtain_filter(bench, "auto")
    short_s = 12 if quick else 120
    costs = []
    with tempfile.TemporaryDirectory() as name:
        for duration_s in (short_s, 10 * short_s):
            scenario, out = (
                hostile_scenario(Path(name), list(bench.devices), duration_s),
                Path(name) / str(duration_s),
            )
            start = time.perf_counter()
            memory = peak_mb("run", FOUR, scenario, "--clock", "virtual", "--out", out)
            costs.append((duration_s / (time.perf_counter() - start), memory))
    (_, short_mb), (speed, long_mb) = costs
    return [
        Row(
            f"Virtual clock, four inverters, {10 * short_s} s",
            f"{speed:.1f} times real time",
            "",
            f"{_SPEED} times",
            speed >= _SPEED,
        ),
        Row(
            "Memory of a run ten times as long",
            f"{long_mb:.0f} MB ({long_mb / short_mb:.2f} times)",
            f"{short_mb:.0f} MB for {short_s} s",
            f"at most {_GROWTH} times",
            long_mb <= _GROWTH * short_mb,
        ),
    ]
