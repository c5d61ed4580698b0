"""`droopguard commission`: measures each inverter with small steps, and recommends a filter."""

from __future__ import annotations

import argparse

from hil.cli import options
from hil.errors import BenchFailure

_STEP = 0.1
_STEPS = (0.01, 0.2)


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("--arm", action="store_true", help="step hardware; without it, hardware is only read")
    parser.add_argument(
        "--inverter", metavar="NAME", action="append", default=[], help="only this one; may be repeated"
    )
    parser.add_argument(
        "--step",
        metavar="SHARE",
        type=_share,
        default=_STEP,
        help="how far Pset moves from its nominal value, as a share of rating; Qset moves half as far "
        f"(default: {_STEP}; at most {_STEPS[1]})",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def _share(text: str) -> float:
    try:
        if _STEPS[0] <= float(text) <= _STEPS[1]:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a share of rating from {_STEPS[0]} to {_STEPS[1]}")


def execute(args: argparse.Namespace) -> int:
    import json

    from hil.commission.advice import Corrections, better_with_stated_tau, corrections, supported
    from hil.commission.findings import Findings
    from hil.commission.report import Report
    from hil.commission.session import chosen, commission
    from synthesis.find import Certified

    bench = options.read_bench(args.bench)
    names = chosen(bench, args.inverter)
    found: list[Findings] = []

    def show(support: Certified | str, if_stated: tuple[Corrections, Certified] | None = None) -> None:
        report = Report(bench, found, corrections(bench, found), support, if_stated)
        print(json.dumps(report.to_json(), indent=2) if args.json else "\n".join(report.lines()))

    support: Certified | str
    if_stated = None
    try:
        with options.synthesis_work() as work:
            commission(bench, names, args.step, args.arm, work.progress, found)
            if troubled := ", ".join(each.name for each in found if each.problems):
                support = f"every filter rests on the droop model, which is not confirmed for {troubled}"
            else:
                support = supported(corrections(bench, found).applied(bench.problem), work)
                if_stated = better_with_stated_tau(bench, found, support, work)
    except (BenchFailure, KeyboardInterrupt):
        if found:
            show("commissioning did not finish")
        raise
    show(support, if_stated)
    return 1 if troubled else 2 if isinstance(support, str) else 0
