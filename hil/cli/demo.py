"""`droopguard demo`: hostile scenarios without the filter and with it, for both kinds of inverter."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.runs.run import Options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="a new folder for the runs (default: under runs/)"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.files.output import new_folder
    from hil.runs.run import Options

    folder = new_folder(args.out, "demo")
    print("A faulty coordinator tells four emulated inverters to absorb all the reactive power they can.")
    if status := _compare("four-inverter", "voltage-sag", Options(), folder, 1):
        return status
    print("\nNext, three standard droop inverters on a 100 ms link meet hostile dispatch and load steps.")
    ramp = Options(filter="ramp", clock="virtual")
    return _compare("campus", "campus-hostile", ramp, folder / "campus", 3)


def _compare(bench_name: str, scenario_name: str, options: Options, folder: Path, number: int) -> int:
    """Runs without the filter and with it, and reports both. Returns the exit status of the second."""
    from hil.bench.read_bench import load_bench
    from hil.builtin import BENCHES, SCENARIOS
    from hil.cli.run import run_and_print
    from hil.reports.report import write_report
    from hil.scenario.read_scenario import load_scenario
    from hil.telemetry.summary import EXIT_STATUS

    bench = load_bench(BENCHES / f"{bench_name}.toml")
    scenario = load_scenario(SCENARIOS / f"{scenario_name}.toml", bench)
    print(f"\n{number} of 4: no safety filter. Limits are expected to break.", flush=True)
    unfiltered = run_and_print(bench, scenario, replace(options, out=folder / "unfiltered", filter="off"))
    if unfiltered.summary["duration_s"] < scenario.duration_s:
        return EXIT_STATUS["none"]
    print(f"\n{number + 1} of 4: the same commands, through the filter.", flush=True)
    filtered = run_and_print(bench, scenario, replace(options, out=folder / "filtered"))
    write_report([unfiltered.folder, filtered.folder], folder / "report.html")
    print(f"\nReport: {folder / 'report.html'}")
    return EXIT_STATUS[filtered.summary["verdict"]]
