"""What recording costs the control loop, what an InfluxDB outage costs it, and the report of a long run."""

from __future__ import annotations

import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.row import Row
from hil.builtin import BENCHES
from hil.reports.report import write_report
from hil.telemetry.folder import RunFolder
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import Sample
from tests.influx import Influx
from tests.recordings import manifest, record

INVERTERS = ["inv0", "inv1", "inv2", "inv3"]
PERIOD_S = 0.02
OUTAGE_S = 10


def measure(quick: bool) -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_cost(folder / "cost"), _report(folder / "long", 300 if quick else 3600)]
        return rows if quick else [*rows, _outage(folder)]


def _samples(duration_s: float) -> Iterator[Sample]:
    """Random numbers of full length, which are the slowest to write and to read."""
    draw = random.Random(1).random
    for tick in range(round(duration_s / PERIOD_S)):
        for name in INVERTERS:
            numbers = [draw() for _ in range(14)]
            yield Sample(tick * PERIOD_S, name, "active", *numbers, 1, draw(), draw(), 0)


def _cost(folder: Path) -> Row:
    samples = list(_samples(200))
    start_s = time.process_time()
    with RunRecorder(folder, manifest()) as recorder:
        caller_s = time.thread_time()
        for sample in samples:
            recorder.sample(sample)
        caller_s = time.thread_time() - caller_s
    caller_us, all_us = (1e6 * spent / len(samples) for spent in (caller_s, time.process_time() - start_s))
    measured = f"{caller_us:.2f} µs in the loop, {all_us:.1f} µs in all"
    return Row("CPU to record one sample", measured, "", "1 µs, 10 µs", caller_us < 1 and all_us < 10)


def _report(folder: Path, duration_s: float) -> Row:
    record(folder, _samples(duration_s), inverters=INVERTERS)
    start_s = time.process_time()
    write_report([folder], folder / "report.html")
    spent_s = time.process_time() - start_s
    page_mb, table_mb = ((folder / name).stat().st_size / 1e6 for name in ("report.html", "telemetry.csv"))
    return Row(
        f"Report of {duration_s:g} s of four inverters at 50 Hz",
        f"{page_mb:.1f} MB, in {spent_s:.1f} s of CPU",
        f"telemetry.csv: {table_mb:.0f} MB",
        "under 10 MB",
        page_mb < 10,
    )


def _outage(folder: Path) -> Row:
    scenario = folder / "scenario.toml"
    scenario.write_text("duration_s = 25\n[[event]]\nat_s = 1\ndispatch = { q_pu = -1.0 }\n")
    command = [sys.executable, "-m", "hil", "run", BENCHES / "four-inverter.toml", scenario, "--out"]
    subprocess.run([*command, folder / "plain"], capture_output=True)
    with Influx(folder) as influx:
        command += [folder / "outage", "--influx", influx.url("lab")]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            influx.wait_for_rows("SELECT * FROM telemetry WHERE time_s > 3 LIMIT 1", "lab")
            influx.stop()
            time.sleep(OUTAGE_S)
            influx.start()
        stored = influx.rows("SELECT count(time_s) FROM telemetry", "lab")[0]["count"]
    plain, outage = (
        [each.missed for each in RunFolder(folder / name).samples()] for name in ("plain", "outage")
    )
    return Row(
        f"A 25 s run with influxd stopped for {OUTAGE_S} s",
        f"{len(outage) - stored} of {len(outage)} points lost, {sum(outage)} deadlines missed",
        f"no InfluxDB: {sum(plain)} missed",
        "none lost, no more missed",
        stored == len(outage) and sum(outage) <= sum(plain),
    )
