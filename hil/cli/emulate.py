"""`droopguard emulate`: serves a bench's emulated inverters, and judges the plant's true state."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options
from hil.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument(
        "--port",
        type=options.port,
        default=options.EMULATOR_PORT,
        help="inverter i, counted from 0, is unit 1 on this port plus i (default: %(default)s)",
    )
    parser.add_argument(
        "--scenario",
        metavar="FILE",
        type=Path,
        help="play its plant events, from when every inverter is armed",
    )
    parser.add_argument(
        "--duration", metavar="S", type=options.seconds, help="default: until Ctrl-C or SIGTERM"
    )
    parser.add_argument(
        "--summary", metavar="FILE", type=Path, help="at the end, write the true extremes as JSON"
    )


def execute(args: argparse.Namespace) -> int:
    import json

    from hil.files.output import write_file
    from hil.host import run_loop
    from hil.runs.standalone_emulator import emulate
    from hil.telemetry.summary import EXIT_STATUS

    bench = options.read_bench(args.bench)
    if len(bench.hardware) == len(bench.devices):
        raise InputError(f"{args.bench}: every inverter has a device, so there is nothing to emulate")
    if args.port + len(bench.devices) > 2**16:
        raise InputError(f"--port {args.port} leaves no room for {len(bench.devices)} inverters")
    scenario = None if args.scenario is None else options.read_scenario(args.scenario, bench)
    outcome = run_loop(emulate(bench, scenario, args.host, args.port, args.duration, _say))
    for check in outcome["checks"]:
        print(f"{'held' if check['passed'] else 'BROKEN'}: {check['detail']}")
    if args.summary:
        write_file(args.summary, json.dumps(outcome, indent=2) + "\n")
    return EXIT_STATUS[outcome["verdict"]]


def _say(line: str) -> None:
    print(line, flush=True)
