"""`droopguard advise`: says why a run's command was cut, and what would let more of it through."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterable
from pathlib import Path

from hil.cli import options
from hil.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.advice import advise
    from hil.certificates.coverage import Coverage
    from hil.certificates.obtain import read_certificate, verify
    from hil.telemetry.folder import RunFolder

    folder, path, scenario = RunFolder(args.run), args.run / "certificate.json", args.run / "scenario.toml"
    if folder.manifest["filter"] == "off":
        raise InputError(f"{args.run} ran with --filter off, so no command was cut by a certificate")
    bench = options.read_bench(args.run / "bench.toml")
    certified = verify(bench, read_certificate(path), path)
    if not certified.kind.has_boxes:
        raise InputError(
            f"{args.run} ran under {certified.kind.name}, which has no boxes. Its report says which bound "
            "cut each command. Advice needs a run under a filter with boxes, such as --filter pooled."
        )
    with options.synthesis_work() as work:
        events = options.read_scenario(scenario, bench).events if scenario.exists() else ()
        departures = list(filter(None, map(Coverage(bench, certified, work).after, events)))
        sentences = advise(bench, certified, departures, folder, work, thorough=True)
    print_advice(sentences or ["No command was cut by more than 2% of its move."])
    return 0


def print_advice(sentences: Iterable[str]) -> None:
    for index, sentence in enumerate(sentences):
        start = "  " if index else "Advice: "
        # A command to paste must stay on one line.
        print(
            start + sentence
            if "`" in sentence
            else textwrap.fill(start + sentence, 110, subsequent_indent="    ")
        )
