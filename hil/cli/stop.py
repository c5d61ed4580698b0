"""`droopguard stop`: the emergency stop."""

from __future__ import annotations

import argparse

from hil.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_broker(parser, required=True)
    parser.add_argument("--clear", action="store_true", help="release the stop")


def execute(args: argparse.Namespace) -> int:
    from hil.bench.read_names import identify
    from hil.coordinator.stop import set_stop
    from hil.errors import BenchFailure
    from hil.host import run_loop
    from hil.messaging.address import BrokerAddress

    broker = BrokerAddress.parse(args.broker).for_coordinator()
    bench, inverters = identify(args.bench)
    done, silent = run_loop(set_stop(bench, broker, not args.clear, () if args.clear else inverters))
    word = "released" if args.clear else "latched at the safe set-point"
    print(f"{', '.join(done)}: {word}" if done else f"No agent of {bench} answered.")
    if args.clear:
        if silent:
            raise BenchFailure(f"no confirmation from {', '.join(silent)}")
    elif silent or not done:
        raise BenchFailure(
            f"no confirmation from {', '.join(silent) or 'any agent'}. If one is running, check the bench's "
            "name and the broker. The broker keeps the stop for agents that connect later."
        )
    return 0
