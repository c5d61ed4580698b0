"""`droopguard commission`: measures each inverter with small steps, and recommends a filter."""

from __future__ import annotations

import argparse
from pathlib import Path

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
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="write commissioning.json and commissioning.html there"
    )
    parser.add_argument("--operator", metavar="NAME", help="who commissions, for the record")


def _share(text: str) -> float:
    try:
        if _STEPS[0] <= float(text) <= _STEPS[1]:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a share of rating from {_STEPS[0]} to {_STEPS[1]}")


def execute(args: argparse.Namespace) -> int:
    import json
    import sys
    from datetime import UTC, datetime

    from hil.commission.advice import corrections
    from hil.commission.findings import InverterFindings
    from hil.commission.record import JSON_NAME, PAGE_NAME, write_record
    from hil.commission.report import Report, with_reach
    from hil.commission.session import chosen, commission
    from hil.files.output import new_folder

    bench, started = options.read_bench(args.bench), datetime.now(UTC)
    names = chosen(bench, args.inverter)
    folder = args.out and new_folder(args.out, "commissioning")
    found: list[InverterFindings] = []

    def show(report: Report) -> None:
        print(json.dumps(report.to_json(), indent=2) if args.json else "\n".join(report.lines()), flush=True)
        if folder:
            write_record(folder, report, started, args.step, args.operator)
            print(f"Wrote {folder / JSON_NAME} and {folder / PAGE_NAME}", file=sys.stderr)

    try:
        with options.synthesis_work() as work:
            commission(bench, names, args.step, args.arm, work.progress, found)
            if troubled := ", ".join(each.name for each in found if each.problems):
                why = f"every filter rests on the droop model, which is not confirmed for {troubled}"
                report = Report(bench, found, corrections(bench, found), why)
            else:
                report = with_reach(bench, found, work)
    except (BenchFailure, KeyboardInterrupt):
        if found:
            show(Report(bench, found, corrections(bench, found), "commissioning did not finish"))
        elif folder:
            options.tell("note", [f"no inverter was finished, so {folder} holds no record"])
        raise
    show(report)
    return 1 if troubled else 2 if isinstance(report.support, str) else 0
