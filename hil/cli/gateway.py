"""`droopguard gateway`: shows agents that run elsewhere as SunSpec devices."""

from __future__ import annotations

import argparse

from hil.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_broker(parser, required=True)
    parser.add_argument(
        "--listen",
        metavar="HOST:PORT",
        default="127.0.0.1:1502",
        help="where the Modbus master connects (default: %(default)s)",
    )


def execute(args: argparse.Namespace) -> int:
    from hil.gateway.gateway import check_gateway
    from hil.host import run_loop
    from hil.messaging.address import BrokerAddress
    from hil.runs.options import parse_socket
    from hil.runs.standalone_coordinator import relay

    broker, where = BrokerAddress.parse(args.broker).for_coordinator(), parse_socket("--listen", args.listen)
    bench = options.read_bench(args.bench)
    options.tell("warning", check_gateway(bench, where))
    run_loop(relay(bench, broker, where, lambda line: print(line, flush=True)))
    return 0
