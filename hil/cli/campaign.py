"""droopguard campaign: many hostile scenarios, simulated in batches."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from hil.cli.options import add_bench, add_user_filter, filters, read_bench, synthesis_work, tell
from hil.errors import InputError


def _choices() -> tuple[str, ...]:
    return (*filters(), "off")


def configure(parser: argparse.ArgumentParser) -> None:
    add_bench(parser)
    add = parser.add_argument
    add("--runs", type=int, default=1000, metavar="N", help="runs for each filter (default 1000)")
    add(
        "--duration",
        type=float,
        metavar="S",
        help="seconds in each run (default 10, or more on a slow bench, or under pooled or screened)",
    )
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same result (default 0)")
    add(
        "--filter",
        type=_filters,
        action="extend",
        metavar="NAMES",
        help=f"{', '.join(_choices())} (default auto); repeat it, or join names by commas, to compare",
    )
    add("--certificate", type=Path, metavar="FILE", help="check and use this certificate, for one filter")
    add_user_filter(parser)
    add(
        "--beyond",
        type=float,
        nargs="?",
        const=2.0,
        metavar="FACTOR",
        help="take load steps, delay and errors to FACTOR (default 2) times what the certificate assumes",
    )
    add("--scheduler", metavar="URL", help="run on this Dask scheduler, such as tcp://host:8786")
    add("--out", type=Path, metavar="DIR", help="a new folder for the results (default: under runs/)")


def _filters(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in _choices():
            raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(_choices())}")
    return names


def execute(args: argparse.Namespace) -> int:
    from hil.campaign import words
    from hil.campaign.campaign import Settings, run_campaign
    from hil.certificates.obtain import obtain
    from hil.files.output import new_folder
    from hil.telemetry.summary import EXIT_STATUS
    from hil.user_filter.runner import read_user_filter, try_building

    choices: list[Any] = list(dict.fromkeys(args.filter or ["auto"]))
    if args.certificate is not None and len(choices) > 1:
        raise InputError(
            "--certificate is for one filter, but --filter names several. Leave one of them out."
        )
    bench, user = read_bench(args.bench), read_user_filter(args.user_filter)
    settings = Settings(args.runs, args.duration, args.seed, args.beyond, user)
    settings.plan(bench)
    if user:
        try_building(user, bench.problem)
    tell("note", words.bench_notes(bench))
    with synthesis_work(args.scheduler) as work:
        found = [obtain(bench, choice, args.certificate, work, together=True) for choice in choices]
        by_name = {certified and certified.certificate.filter: certified for certified in found}
        folder = new_folder(args.out, f"{bench.name}-campaign")
        summary = run_campaign(bench, list(by_name.values()), settings, folder, work)
    print(*words.lines(summary), f"Report: {folder / 'report.html'}", sep="\n")
    return EXIT_STATUS[summary["verdict"]]
