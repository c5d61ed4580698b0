"""`droopguard synth` at the stated size limit, with the default filter and no cache."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path

from benchmarks.feeders import write_radial
from benchmarks.processes import peak_mb
from benchmarks.row import Row
from benchmarks.synthesis import stability_s
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import read_certificate

_MOST_S, _MOST_GB = 300, 4


def measure(quick: bool) -> list[Row]:
    inverters, buses = (32, 125) if quick else (256, 1000)
    with tempfile.TemporaryDirectory() as name:
        bench, out = write_radial(inverters, buses, Path(name)), Path(name) / "certificate.json"
        start = time.perf_counter()
        peak_gb = peak_mb("synth", bench, "--out", out) / 1e3
        elapsed_s, filter = time.perf_counter() - start, read_certificate(out).filter
        check_s = stability_s(load_bench(bench).problem)
    return [
        Row(
            f"Finding and checking {filter} for {inverters} standard inverters on {buses:,} buses",
            f"{elapsed_s:.0f} s and {peak_gb:.1f} GB",
            "",
            f"{_MOST_S} s and {_MOST_GB} GB",
            elapsed_s <= _MOST_S and peak_gb <= _MOST_GB,
        ),
        Row(
            "Of that, the check of the inductors",
            f"{check_s:.1f} s of one core",
            "",
            "at most a tenth more than the rest",
            check_s <= (elapsed_s - check_s) / 10,
        ),
    ]
