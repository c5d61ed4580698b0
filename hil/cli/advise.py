"""`droopguard advise`: says why a command was cut or a bench refused, and what would help."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Iterable
from pathlib import Path

from hil.cli import options
from hil.errors import InputError
from synthesis.kinds import KINDS, kind_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="RUN|BENCH", help="a run folder, or a bench file")
    with_boxes = [kind.name for kind in KINDS if kind.has_boxes]
    parser.add_argument("--filter", choices=with_boxes, help=f"for a bench (default: {with_boxes[0]})")
    parser.set_defaults(usual_filter=with_boxes[0])


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.advice import advise_on_bench

    if not args.path.is_dir():
        problem, kind = options.read_bench(args.path).problem, kind_of(args.filter or args.usual_filter)
        with options.synthesis_work() as work:
            sentences = list(advise_on_bench(problem, kind, work))
    elif args.filter:
        raise InputError("--filter is for a bench. A run folder says which filter it had.")
    else:
        sentences = _on_run(args.path) or [
            "No command was cut by the filter's boxes by more than 2% of its move."
        ]
    print_advice(sentences)
    return 0


def _on_run(run: Path) -> list[str]:
    from hil.certificates.advice import advise_on_run
    from hil.certificates.coverage import Coverage
    from hil.certificates.obtain import read_certificate, verify
    from hil.telemetry.folder import RunFolder

    folder, path, scenario = RunFolder(run), run / "certificate.json", run / "scenario.toml"
    if folder.manifest["filter"] == "off":
        raise InputError(f"{run} ran with --filter off, so no certificate cut its commands")
    bench = options.read_bench(run / "bench.toml")
    certified = verify(bench, read_certificate(path), path)
    if not certified.kind.has_boxes:
        raise InputError(
            f"{run} ran under {certified.kind.name}, which has no boxes. Its report says which bound cut "
            "each command. Advice needs a run under a filter with boxes, such as --filter pooled."
        )
    with options.synthesis_work() as work:
        events = options.read_scenario(scenario, bench).events if scenario.exists() else ()
        departures = list(filter(None, map(Coverage(bench, certified, work).after, events)))
        return advise_on_run(bench, certified, departures, folder, work, thorough=True)


def print_advice(sentences: Iterable[str]) -> None:
    for index, sentence in enumerate(sentences):
        line = ("  " if index else "Advice: ") + sentence
        # A command to paste must stay on one line.
        print(line if "`" in line else textwrap.fill(line, 110, subsequent_indent="    "))
