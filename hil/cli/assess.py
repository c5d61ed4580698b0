"""`droopguard assess`: from a bench and a controller to an answer."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options
from hil.errors import BenchFailure, Disproved, InputError

_SHORTEST_S = 12.0


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    add = parser.add_argument
    add("scenarios", metavar="SCENARIO", type=Path, nargs="*", help="default: a suite derived from the bench")
    options.add_controller(parser, sweep=True)
    add("--duration", type=options.seconds, metavar="S", help="of each derived scenario (default 60)")
    add(
        "--filter",
        choices=options.filters(),
        default="auto",
        help="to compare with no filter (default: auto)",
    )
    add("--certificate", type=Path, metavar="FILE", help="use this one, once checked")
    add("--scheduler", metavar="URL", help="run on this Dask scheduler, such as tcp://host:8786")
    add("--out", type=Path, metavar="DIR", help="a new folder for the results (default: under runs/)")
    add("--junit", type=Path, metavar="FILE", help="write the JUnit XML here too, beside DIR/junit.xml")


def execute(args: argparse.Namespace) -> int:
    from hil.assess.assess import AssessmentRequest, assess, junit
    from hil.assess.suite import DURATION_S
    from hil.files.output import write_file
    from hil.runs.controller_spec import ControllerSpec, parse_sweeps
    from hil.telemetry.summary import EXIT_STATUS
    from hil.user_code import UserCode
    from hil.verdict.junit import junit_error

    try:
        if args.duration and args.scenarios:
            raise InputError("--duration is for the derived suite. A scenario file has its own duration_s.")
        if (duration_s := args.duration or DURATION_S) < _SHORTEST_S:
            raise InputError(f"--duration is {duration_s:g}, but must be at least {_SHORTEST_S:g}.")
        code = UserCode.of("--controller", args.controller_code, "FUNCTION")
        request = AssessmentRequest(
            options.read_bench(args.bench),
            ControllerSpec(code, timeout_s=args.controller_timeout),
            parse_sweeps(args.settings),
            args.scenarios,
            duration_s,
            args.filter,
            args.certificate,
            args.out,
        )
        with options.synthesis_work(args.scheduler) as work:
            assessment, folder = assess(request, work)
    except (InputError, BenchFailure, Disproved) as error:
        if args.junit:
            write_file(args.junit, junit_error(f"droopguard.assess.{args.bench.stem}", str(error)))
        raise
    if args.junit:
        write_file(args.junit, junit(assessment))
    options.tell("error", [case["error"] for case in assessment["cases"] if case["error"]][:1])
    found = assessment["answer"]
    print(f"Safe alone? {found['safe_alone']}")
    print(f"Where did the filter step in? {found['filter']}")
    print(f"Which values did best? {found['best']}")
    print(f"Report: {folder / 'assessment.html'}")
    return EXIT_STATUS[assessment["verdict"]]
