"""`droopguard replay`: shows what a filter would have done with a recorded run or a log."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from hil.cli import options
from hil.errors import InputError
from hil.files.headings import DATE_ORDERS, DECIMAL_MARKS, TableOptions

if TYPE_CHECKING:
    from hil.replay.recording import Recording
    from synthesis.work import Progress

_LOG_OPTIONS = ("column", "inverter", "sheet", "encoding", "dates", "decimal", "step")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="RUN_OR_LOG", type=Path, help="a run folder, or a log in CSV or Excel"
    )
    parser.add_argument("--bench", metavar="FILE", type=Path, help="needed for a log; a run has its own")
    parser.add_argument("--filter", choices=(*options.filters(), "off"), default="auto", help="default: auto")
    parser.add_argument("--certificate", metavar="FILE", type=Path, help="use this one, once checked")
    options.add_user_filter(parser)
    parser.add_argument(
        "--column",
        metavar="KEY=HEADING",
        action="append",
        default=[],
        help='which column of a log holds what, in which unit, as in "p_kw=P total" or p_w=A+B; repeat it',
    )
    parser.add_argument("--inverter", metavar="NAME", help="whose log it is, if it does not say")
    parser.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, if several have the columns")
    parser.add_argument("--encoding", metavar="NAME", help="a log's encoding, such as shift_jis")
    parser.add_argument("--dates", choices=DATE_ORDERS, help="settles a date such as 03/04/2025")
    parser.add_argument("--decimal", choices=DECIMAL_MARKS, help="settles a number such as 1,250")
    parser.add_argument(
        "--step", metavar="SECONDS", type=float, help="the time between rows, if a log has none"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write replay.csv and replay.json there")


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.obtain import obtain
    from hil.files.output import new_folder
    from hil.replay.output import describe, replay_into
    from hil.replay.replay import replay
    from hil.user_filter.runner import read_user_filter

    user = read_user_filter(args.user_filter)
    with options.synthesis_work() as work:
        recording = _recording(args, work.progress)
        folder = args.out and new_folder(args.out, "replay")
        granted = recording.granted_under is not None
        certified = obtain(recording.bench, args.filter, args.certificate, work, together=granted)
        outcome = (
            replay_into(folder, recording, certified, user)
            if folder
            else replay(recording, certified, None, user)
        )
    print(describe(outcome))
    if folder:
        print(f"Wrote {folder / 'replay.csv'} and {folder / 'replay.json'}")
    return 3 if any(found.user_filter_fault for found in outcome.inverters.values()) else 0


def _recording(args: argparse.Namespace, progress: Progress) -> Recording:
    from hil.replay.log import read_log
    from hil.replay.recording import read_run

    if not args.source.exists():
        raise InputError(f"{args.source}: there is no such folder or file. Check the path.")
    bench = options.read_bench(args.bench) if args.bench else None
    if args.source.is_dir():
        if given := [f"--{name}" for name in _LOG_OPTIONS if getattr(args, name)]:
            raise InputError(f"{args.source} is a folder. Leave out what is for logs: {', '.join(given)}.")
        return read_run(args.source, bench, progress)
    if bench is None:
        raise InputError(f"{args.source}: a log needs the bench that it was taken on. Add --bench FILE.")
    if args.step is not None and not 1e-9 <= args.step <= 1e9:
        raise InputError(f"--step is {args.step:g}, but must be a time above 0, in seconds.")
    table = TableOptions(args.sheet, args.encoding, args.dates, args.decimal, args.step, by_flags=True)
    return read_log(args.source, bench, args.column, args.inverter, progress, table)
