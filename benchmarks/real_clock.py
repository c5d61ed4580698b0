"""Deadlines on the real clock at 50 Hz: with many inverters in one `run`, and under a flood of commands."""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.feeders import write_feeder
from benchmarks.processes import DROOPGUARD, FOUR, child, emulator, hostile_scenario, mosquitto
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.telemetry.summary import Summary

_MOST_MISSED = 0.001
_FLOOD_PER_S = 10_000
_FLOOD = """
import json, sys, time
import paho.mqtt.client as paho
client, token, seq = paho.Client(paho.CallbackAPIVersion.VERSION2), [], 0
client.on_message = lambda _, __, message: token.append(json.loads(message.payload)["token"])
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("droopguard/four-inverter/inv0/status")
while not token:
    client.loop(0.1)
start = time.monotonic()
while time.monotonic() - start < float(sys.argv[3]):
    while seq < (time.monotonic() - start) * float(sys.argv[2]):
        seq += 1
        command = f'{{"seq":{seq},"token":"{token[-1]}","q_pu":-1}}'
        client.publish("droopguard/four-inverter/inv0/command", command)
    client.loop(0.002)
"""


def measure(quick: bool) -> Iterator[Row]:
    for count, duration_s in ((16, 10), (32, 10)) if quick else ((16, 300), (32, 30), (48, 30), (64, 30)):
        yield _row(f"Real clock, {count} inverters for {duration_s} s", _many(count, duration_s))
    yield _flood(5 if quick else 20)


def _many(count: int, duration_s: float) -> Summary:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bench = write_feeder(count, folder)
        scenario = hostile_scenario(folder, list(load_bench(bench).devices), duration_s)
        with child(*DROOPGUARD, "run", bench, scenario, "--out", folder / "run") as process:
            process.wait()
        return _summary(folder / "run")


def _flood(duration_s: float) -> Row:
    with tempfile.TemporaryDirectory() as name, mosquitto(Path(name)) as broker, emulator(FOUR) as port:
        where = "--broker", f"mqtt://127.0.0.1:{broker}", "--emulator", f"127.0.0.1:{port}"
        with (
            child(sys.executable, "-c", _FLOOD, broker, _FLOOD_PER_S, duration_s),
            child(
                *DROOPGUARD,
                "agent",
                FOUR,
                "inv0",
                *where,
                "--duration",
                duration_s,
                "--out",
                Path(name) / "run",
            ) as agent,
        ):
            agent.wait()
        summary = _summary(Path(name) / "run")
    heard = (summary["commands"]["total"] + summary["commands"]["refused"]) / duration_s
    row = _row(f"One agent under {_FLOOD_PER_S:,} commands a second", summary)
    return row._replace(measured=f"{row.measured}; it heard {heard:,.0f} a second")


def _summary(folder: Path) -> Summary:
    summary: Summary = json.loads((folder / "summary.json").read_text())
    return summary


def _row(what: str, summary: Summary) -> Row:
    missed, cycles = summary["timing"]["missed"], summary["timing"]["cycles"]
    measured = f"{missed} of {cycles:,} deadlines missed ({missed / cycles:.3%}), {summary['filter']} filter"
    return Row(
        what, measured, "", "under 0.1%", missed < _MOST_MISSED * cycles and summary["verdict"] == "pass"
    )
