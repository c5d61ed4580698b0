"""Start-up times, each the median of five, and an agent's peak memory with its certificate cached."""

from __future__ import annotations

import os
import queue
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import paho.mqtt.client as paho

from benchmarks.feeders import write_feeder
from benchmarks.processes import DROOPGUARD, FOUR, child, emulator, mosquitto, peak_mb
from benchmarks.row import Row
from hil.bench.read_bench import load_bench

_HELP_S, _FIRST_CYCLE_S, _LARGE_FIRST_CYCLE_S, _AGENT_MB = 0.3, 1.5, 2.0, 100
_FIRST_REPORT_S = 15
_REVERT_S = 1.5
"""Until the revert timer of the agent before has run out."""


def measure(quick: bool) -> list[Row]:
    bare, asked = (
        _median_s(*command) for command in ((sys.executable, "-c", "pass"), (*DROOPGUARD, "--help"))
    )
    with tempfile.TemporaryDirectory() as name, mosquitto(Path(name)) as broker, emulator(FOUR) as port:
        agent = (
            "agent",
            FOUR,
            "inv0",
            "--broker",
            f"mqtt://127.0.0.1:{broker}",
            "--emulator",
            f"127.0.0.1:{port}",
        )
        first = statistics.median(
            _first_status_s(broker, *agent, "--out", Path(name) / str(n)) for n in range(5)
        )
        time.sleep(_REVERT_S)
        memory = peak_mb(*agent, "--duration", 2 if quick else 20, "--out", Path(name) / "memory")
    return [
        Row("`--help`", f"{asked:.2f} s", f"bare Python {bare:.2f} s", f"{_HELP_S} s", asked <= _HELP_S),
        Row(
            "An agent's first cycle, certificate cached",
            f"{first:.2f} s",
            "",
            f"{_FIRST_CYCLE_S} s",
            first <= _FIRST_CYCLE_S,
        ),
        Row("An agent's peak memory", f"{memory:.0f} MB", "", f"under {_AGENT_MB} MB", memory < _AGENT_MB),
        *(_among_many(16 if quick else 64, name) for name in ("ramp", "box")),
        _first_report(),
    ]


def _first_report() -> Row:
    """Each time with no certificate and no compiled plant in the caches. The clock is the virtual one."""
    times = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as name:
            cold = os.environ | {key: f"{name}/{key}" for key in ("DROOPGUARD_CACHE", "NUMBA_CACHE_DIR")}
            start = time.perf_counter()
            for words in (["init", "."], ["run", "bench.toml", "scenario.toml", "--clock", "virtual"]):
                subprocess.run([*DROOPGUARD, *words], cwd=name, env=cold, capture_output=True, check=True)
            times.append(time.perf_counter() - start)
    taken_s, what = statistics.median(times), "From `init` to the first report, with cold caches"
    return Row(what, f"{taken_s:.1f} s", "", f"under {_FIRST_REPORT_S} s", taken_s < _FIRST_REPORT_S)


def _among_many(count: int, filter: str) -> Row:
    """The inverters are those of `synthesis`. The first start finds the certificate, and is not counted."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bench = write_feeder(count, folder, standard=filter == "ramp")
        with mosquitto(folder) as broker, emulator(bench) as port:
            agent = "agent", bench, next(iter(load_bench(bench).devices)), "--filter", filter
            where = "--broker", f"mqtt://127.0.0.1:{broker}", "--emulator", f"127.0.0.1:{port}"
            times = [_first_status_s(broker, *agent, *where, "--out", folder / str(n)) for n in range(6)]
    first = statistics.median(times[1:])
    what = f"An agent's first cycle among {count} inverters, {filter} certificate cached"
    return Row(what, f"{first:.2f} s", "", f"{_LARGE_FIRST_CYCLE_S:g} s", first <= _LARGE_FIRST_CYCLE_S)


def _median_s(*command: str) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _first_status_s(broker_port: int, *words: object) -> float:
    heard: queue.Queue[float] = queue.Queue()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda *_: heard.put(time.perf_counter())
    client.connect("127.0.0.1", broker_port)
    client.subscribe("droopguard/+/+/status")
    client.loop_start()
    time.sleep(_REVERT_S)
    try:
        start = time.perf_counter()
        with child(*DROOPGUARD, *words):
            return heard.get(timeout=120) - start
    finally:
        client.disconnect()
        client.loop_stop()
