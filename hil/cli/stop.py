"""`droopguard stop`: the emergency stop."""

from __future__ import annotations

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hil.cli import options
from hil.errors import BenchFailure, InputError
from hil.files.shell import command_line
from hil.messaging.address import BrokerAddress


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument(
        "--broker",
        metavar="URL",
        help="mqtt://HOST:PORT or mqtts://… (default: that of the bench's run on this host)",
    )
    parser.add_argument("--clear", action="store_true", help="release the stop")


def execute(args: argparse.Namespace) -> int:
    from hil.bench.read_names import identify
    from hil.messaging.local_runs import brokers_of, request_stop

    bench, inverters = identify(args.bench)
    if args.broker is not None:
        return _send(args, bench, inverters, BrokerAddress.parse(args.broker).for_coordinator())
    brokers, requests = brokers_of(bench, args.bench), [] if args.clear else request_stop(bench, args.bench)
    try:
        return _send_to_all(args, bench, inverters, brokers) if brokers or not requests else 0
    finally:
        for request in requests:
            _await_commissioning(bench, request)


def _await_commissioning(bench: str, request: Path) -> None:
    from hil.messaging.local_runs import answer_to

    is_safe, words = answer_to(request)
    if not is_safe:
        raise BenchFailure(f"the commissioning of {bench} was told to stop. {words}")
    print(f"The commissioning of {bench} has ended. {words}")


def _send_to_all(
    args: argparse.Namespace, bench: str, inverters: list[str], brokers: list[BrokerAddress]
) -> int:
    if not brokers:
        raise BenchFailure(
            f"nothing was sent: this user has no run or agent of {bench} on this host. For one elsewhere, "
            "add --broker with its broker's URL."
        )
    if len(brokers) == 1:
        return _send(args, bench, inverters, brokers[0])
    if args.clear:
        lines = (command_line("stop", args.bench, "--broker", broker, "--clear") for broker in brokers)
        raise InputError("\n  ".join((f"{bench} has several runs on this host. Release one with:", *lines)))
    print(f"{bench} has {len(brokers)} runs on this host. Each is being stopped.", flush=True)
    with ThreadPoolExecutor(len(brokers)) as threads:  # So that no run waits for another's answers.
        sending = [threads.submit(_send, args, bench, inverters, broker) for broker in brokers]
    failures = []
    for broker, each in zip(brokers, sending, strict=True):
        try:
            each.result()
        except BenchFailure as failure:
            failures.append(f"the run at {broker}: {failure}")
    if failures:
        raise BenchFailure("\n".join(failures))
    return 0


def _send(args: argparse.Namespace, bench: str, inverters: list[str], broker: BrokerAddress) -> int:
    from hil.coordinator.stop import doubts, set_stop
    from hil.host import run_loop

    stop = not args.clear
    result = run_loop(set_stop(bench, broker, stop, inverters if stop else ()))
    if done := [name for name in result.obeying if name not in result.unwritten]:
        shadow = [name for name in done if stop and name in result.shadow]
        if armed := [name for name in done if name not in shadow]:
            print(f"{', '.join(armed)}: {'latched at the safe set-point' if stop else 'released'}")
        if shadow:
            print(
                f"{', '.join(shadow)}: latched in shadow mode, which writes nothing. No set-point has moved"
            )
    elif not (result.obeying or result.disobeying or result.deaf):
        print(f"No agent of {bench} answered.")
    lacking, sentences = sorted(result.disobeying + result.silent + result.unwritten), doubts(result, stop)
    if lacking or (sentences and not done):
        raise BenchFailure(
            "\n  ".join((f"no confirmation from {', '.join(lacking) or 'any agent'}.", *sentences))
        )
    for sentence in sentences:
        print(sentence)
    if stop:
        where = () if args.broker is None else ("--broker", broker)
        print(f"To release it: {command_line('stop', args.bench, *where, '--clear')}")
    return 0
