"""`droopguard coordinator`: plays a scenario's commands to agents that run elsewhere."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options
from hil.errors import InputError
from hil.files.shell import command_line


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("scenario", metavar="SCENARIO", type=Path, help="the scenario file")
    options.add_broker(parser, required=True)
    parser.add_argument("--repeat", action="store_true", help="play it again and again, until stopped")
    parser.add_argument(
        "--wait",
        metavar="S",
        type=options.seconds,
        default=60.0,
        help="how long to wait for the agents (default: 60)",
    )


def execute(args: argparse.Namespace) -> int:
    from hil.host import run_loop
    from hil.messaging.address import BrokerAddress
    from hil.runs.standalone_coordinator import coordinate
    from hil.scenario.scenario import Dispatch

    broker = BrokerAddress.parse(args.broker).for_coordinator()
    bench = options.read_bench(args.bench)
    scenario = options.read_scenario(args.scenario, bench)
    if scenario.coordinator == "external":
        raise InputError(f'{args.scenario}: coordinator = "external" leaves the commands to your own program')
    if not all(isinstance(event, Dispatch) for event in scenario.events):
        command = command_line("emulate", args.bench, "--scenario", args.scenario)
        options.tell("note", [f"only dispatch events are sent. This plays the plant's: {command}"])
    run_loop(
        coordinate(bench, scenario, broker, args.wait, args.repeat, lambda line: print(line, flush=True))
    )
    return 0
