"""`droopguard allocator`: shares the room among agents that run apart under `--filter pooled`."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_broker(parser, required=True)
    parser.add_argument(
        "--certificate", metavar="FILE", type=Path, help="the agents' pooled certificate, once checked"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.allocator.standalone import allocate
    from hil.certificates.obtain import obtain
    from hil.host import run_loop
    from hil.messaging.address import BrokerAddress

    broker = BrokerAddress.parse(args.broker)
    bench = options.read_bench(args.bench)
    with options.synthesis_work() as work:
        certified = obtain(bench, "pooled", args.certificate, work)
    assert certified is not None
    run_loop(allocate(bench.problem, certified.certificate, broker, lambda line: print(line, flush=True)))
    return 0
