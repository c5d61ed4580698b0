"""droopguard paper: redraws the plots of Kundu and Kalsi's paper."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli.options import synthesis_work


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="a new folder for the plots (default: under runs/)"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.figures.paper import redraw
    from hil.files.output import new_folder

    folder = new_folder(args.out, "paper")
    with synthesis_work(None) as work:
        plots = redraw(folder, work)
    for plot in plots:
        print(f"{plot.file}: {plot.finding}")
    print(f"The plots are in {folder}; open {folder / 'index.html'} to see them together.")
    return 0
