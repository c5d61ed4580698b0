"""`droopguard watch`: serves the live page for agents that run apart."""

from __future__ import annotations

import argparse

from hil.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_broker(parser, required=True)
    parser.add_argument(
        "--listen",
        metavar="[HOST:]PORT",
        default="127.0.0.1:8050",
        help="where the page is served (default: %(default)s)",
    )


def execute(args: argparse.Namespace) -> int:
    from hil.host import run_loop
    from hil.live.watch import watch
    from hil.messaging.address import BrokerAddress
    from hil.runs.options import parse_socket

    broker, where = BrokerAddress.parse(args.broker).for_coordinator(), parse_socket("--listen", args.listen)
    run_loop(watch(options.read_bench(args.bench), broker, where, lambda line: print(line, flush=True)))
    return 0
