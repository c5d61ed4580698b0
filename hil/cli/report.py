"""droopguard report"""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.errors import InputError
from hil.reports.page import is_our_page


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument(
        "others", type=Path, nargs="*", metavar="OTHER", help="more runs, to draw on the same axes"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="default: RUN/report.html, or for several runs comparison.html",
    )


def execute(args: argparse.Namespace) -> int:
    from hil.reports.report import write_report

    folders = [args.run, *args.others]
    out: Path = args.out or (Path("comparison.html") if args.others else args.run / "report.html")
    if out.is_dir():
        raise InputError(f"--out: {out} is a folder. Give a file, such as {out / 'report.html'}.")
    if out.exists() and not is_our_page(out):
        raise InputError(f"{out} exists and is not a droopguard report. Give --out another file.")
    write_report(folders, out)
    print(out)
    return 0
