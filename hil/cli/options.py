"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hil.bench.bench import Bench
    from hil.runs.options import Options
    from hil.scenario.scenario import Scenario
    from synthesis.work import Work

EMULATOR_PORT = 5020


def filters() -> tuple[str, ...]:
    """The choices of --filter, other than "off"."""
    from synthesis.kinds import names

    return ("auto", *names())


def add_bench(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bench", metavar="BENCH", type=Path, help="the bench file")


def add_broker(parser: argparse.ArgumentParser, required: bool) -> None:
    default = "" if required else " (default: an embedded broker on loopback)"
    parser.add_argument(
        "--broker", metavar="URL", required=required, help=f"mqtt://HOST:PORT or mqtts://…{default}"
    )


def add_user_filter(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--user-filter",
        metavar="FILE.py:CLASS",
        help="a filter of your own, between the command and --filter; with --filter off it acts alone",
    )


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """For the commands that run agents."""
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="a new folder for the record (default: under runs/)"
    )
    parser.add_argument("--filter", choices=(*filters(), "off"), default="auto", help="default: auto")
    parser.add_argument("--certificate", metavar="FILE", type=Path, help="use this one, once checked")
    add_user_filter(parser)
    parser.add_argument(
        "--arm", action="store_true", help="write to hardware; without it, hardware is only read"
    )
    parser.add_argument("--allow-unfiltered", action="store_true", help="let --arm go with --filter off")
    parser.add_argument("--operator", metavar="NAME", help="who runs the test, for the record")
    parser.add_argument("--influx", metavar="URL", help="also send to InfluxDB: http://HOST:8086/DATABASE")


def add_controller(parser: argparse.ArgumentParser, *, sweep: bool) -> None:
    parser.add_argument(
        "--controller",
        dest="controller_code",
        metavar="FILE.py:FUNCTION",
        required=sweep,
        help="your controller, which is called as FUNCTION(lab, **values) beside the scenario",
    )
    parser.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=V1,V2" if sweep else "KEY=VALUE",
        help="values to try; repeat it to try every combination"
        if sweep
        else "a value for it; may be repeated",
    )
    parser.add_argument(
        "--controller-timeout",
        type=seconds,
        metavar="S",
        help="busy for longer, it counts as hung (default: 10 on the virtual clock; on the real one, the "
        "bench's coordinator_timeout_s)",
    )


def run_options(args: argparse.Namespace) -> Options:
    """Every argument that has the name of an option."""
    from hil.runs.options import Options

    names = {field.name for field in fields(Options)}
    return Options.parse(**{name: value for name, value in vars(args).items() if name in names})


def seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number of seconds")
    return float(text)


def port(text: str) -> int:
    if not 0 < int(text) < 2**16:
        raise argparse.ArgumentTypeError(f"{text} is not a port from 1 to 65535")
    return int(text)


def read_bench(path: Path) -> Bench:
    from hil.bench.read_bench import load_bench

    bench = load_bench(path)
    tell("note", bench.notes)
    return bench


def read_scenario(path: Path, bench: Bench) -> Scenario:
    from hil.scenario.read_scenario import load_scenario

    scenario = load_scenario(path, bench)
    tell("note", scenario.notes)
    return scenario


def tell(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        print(f"{label}: {line}", file=sys.stderr, flush=True)


@contextmanager
def synthesis_work(scheduler: str | None = None) -> Iterator[Work]:
    """Shows progress, and uses every core or a Dask cluster."""
    from hil.cli.progress import progress
    from hil.workers import workers
    from synthesis.work import Work

    with progress() as show, workers(scheduler) as mapper:
        yield Work(show, mapper)
