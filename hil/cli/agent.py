"""`droopguard agent`: guards one inverter, as a process of its own."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace

from hil.cli import options
from hil.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("inverter", metavar="INVERTER", help="its name in the bench")
    options.add_broker(parser, required=True)
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--emulator",
        metavar="HOST:PORT",
        default=f"127.0.0.1:{options.EMULATOR_PORT}",
        help="the first port of the emulate command, if the inverter is emulated (default: %(default)s)",
    )
    where.add_argument("--device", metavar="URL", help="use this device instead; it counts as hardware")
    options.add_run_options(parser)
    parser.add_argument(
        "--run", dest="run_id", metavar="ID", help="the run tag in InfluxDB, to share with other agents"
    )
    parser.add_argument(
        "--duration", metavar="S", type=options.seconds, help="default: until Ctrl-C or SIGTERM"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.obtain import cached
    from hil.cli.run import print_report_path, run_and_print
    from hil.devices.url import parse_url
    from hil.files.shell import command_line
    from hil.runs.preflight import known_inverter
    from hil.scenario.scenario import Scenario
    from hil.telemetry.summary import EXIT_STATUS
    from synthesis.kinds import KINDS

    bench = options.read_bench(args.bench)
    name = known_inverter(bench, args.inverter)
    chosen = replace(options.run_options(args), alone=name)
    if args.device is not None:
        parse_url(args.device)
        bench = replace(
            bench, devices={key: replace(spec, url=args.device) for key, spec in bench.devices.items()}
        )
    solved = any(kind.name == args.filter and kind.needs_solver for kind in KINDS)
    if solved and args.certificate is None and cached(bench.problem, args.filter) is None:
        synth = command_line("synth", bench.path, "--filter", args.filter, "--out", "certificate.json")
        raise InputError(f"an agent loads no solver. Run `{synth}`, and give --certificate.")
    result = run_and_print(bench, Scenario(None, args.duration or math.inf, coordinator="external"), chosen)
    print_report_path(result.folder)
    return EXIT_STATUS[result.summary["verdict"]]
