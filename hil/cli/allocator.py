"""`droopguard allocator`: shares the room among agents that run apart, under `pooled` or `screened`."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options
from hil.errors import InputError
from synthesis.kinds import KINDS


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_broker(parser, required=True)
    granting = [kind.name for kind in KINDS if kind.grant_judge]
    parser.add_argument(
        "--filter", choices=granting, help=f"default: the certificate's, or else {granting[0]}"
    )
    parser.set_defaults(usual_filter=granting[0])
    parser.add_argument(
        "--certificate", metavar="FILE", type=Path, help="the agents' certificate, once checked"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.allocator.standalone import allocate
    from hil.certificates.obtain import obtain
    from hil.host import run_loop
    from hil.messaging.address import BrokerAddress

    broker = BrokerAddress.parse(args.broker)
    bench = options.read_bench(args.bench)
    with options.synthesis_work() as work:
        choice = args.filter or ("auto" if args.certificate else args.usual_filter)
        certified = obtain(bench, choice, args.certificate, work)
    assert certified is not None
    if certified.kind.grant_judge is None:
        raise InputError(f"{args.certificate} is a {certified.kind.name} certificate, which has no allocator")
    print(f"Filter: {certified.kind.name}, since {certified.reason}.", flush=True)
    run_loop(allocate(bench.problem, certified.certificate, broker, lambda line: print(line, flush=True)))
    return 0
