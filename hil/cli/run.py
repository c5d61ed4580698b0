"""`droopguard run`: one scenario on one bench."""

from __future__ import annotations

import argparse
import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hil.cli import options
from hil.errors import BenchFailure, Disproved, InputError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from hil.bench.bench import Bench
    from hil.runs.preflight import RunSetup
    from hil.runs.run import Options, Result
    from hil.scenario.scenario import Scenario
    from hil.telemetry.manifest import Manifest
    from hil.telemetry.records import Recorder


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("scenario", metavar="SCENARIO", type=Path, help="the scenario file")
    parser.add_argument(
        "--clock", choices=("real", "virtual"), default="real", help="default: real, over sockets"
    )
    options.add_run_options(parser)
    options.add_controller(parser, sweep=False)
    options.add_broker(parser, required=False)
    parser.add_argument(
        "--gateway",
        metavar="HOST:PORT",
        help="show the inverters there as SunSpec devices, to a Modbus master",
    )
    parser.add_argument("--live", metavar="[HOST:]PORT", help="serve the operator's page there")
    parser.add_argument("--junit", metavar="FILE", type=Path, help="also write the verdict as JUnit XML")
    parser.add_argument("--no-advice", action="store_true", help="do not explain a command that was cut")


def execute(args: argparse.Namespace) -> int:
    from hil.files.output import write_file
    from hil.runs.controller_spec import controller_spec, parse_values
    from hil.telemetry.summary import EXIT_STATUS
    from hil.telemetry.text import warn_if_unwritten
    from hil.verdict.junit import junit, junit_error

    suite = f"droopguard.{args.bench.stem}.{args.scenario.stem}"
    try:
        bench = options.read_bench(args.bench)
        scenario = options.read_scenario(args.scenario, bench)
        args.controller = controller_spec(
            args.controller_code, parse_values(args.settings), args.controller_timeout
        )
        if scenario.coordinator == "external" and args.clock == "virtual" and not args.controller:
            raise InputError(
                f"{args.scenario}: an external coordinator needs --clock real, --controller or the Python API"
            )
        result = run_and_print(bench, scenario, options.run_options(args), advise=not args.no_advice)
    except (InputError, BenchFailure, Disproved) as error:
        if args.junit:
            write_file(args.junit, junit_error(suite, str(error)))
        raise
    print_report_path(result.folder)
    if args.junit:
        # A pass whose JUnit file is missing is still an error, since the pipeline then has no result.
        with nullcontext() if result.passed else warn_if_unwritten():
            write_file(args.junit, junit(suite, result.summary))
    return EXIT_STATUS[result.summary["verdict"]]


def print_report_path(folder: Path) -> None:
    if (report := folder / "report.html").exists():
        print(f"Report: {report}")


def run_and_print(bench: Bench, scenario: Scenario, chosen: Options, advise: bool = False) -> Result:
    """Runs, and tells the user what is happening and how it ended."""
    from hil.live.access import page_url
    from hil.reports.terminal import TerminalView
    from hil.runs import run
    from hil.runs.preflight import set_up
    from hil.verdict.responses import response_lines

    print(bench.describe_droops(), flush=True)
    with options.synthesis_work() as work:
        setup = set_up(bench, scenario, chosen, work)
    print(f"Filter: {setup.filter}, since {setup.filter_reason.rstrip('.')}.", flush=True)
    if chosen.user_filter:
        print(f"Ahead of it, the user filter {chosen.user_filter}, of which nothing is proven.", flush=True)
    options.tell("warning", setup.warnings)
    if setup.hardware and not chosen.arm:
        print(f"Shadow mode: without --arm, nothing is written to {', '.join(setup.hardware)}.", flush=True)
    if bench.equipment and not bench.hardware and not chosen.alone:
        print("Rehearsal: every inverter is emulated, so the loads, lines and sources are too.", flush=True)
    with run.Run(
        setup, TerminalView if chosen.clock == "real" else _progress_view, partial(print, flush=True)
    ) as started:
        if started.broker:
            print(f"Broker: {started.broker}", flush=True)
            print(f"Emergency stop: {setup.stop_command()}", flush=True)
        if chosen.live:
            print(f"Live page: {page_url(chosen.live)}", flush=True)
        if chosen.gateway:
            from hil.gateway.gateway import unit_names

            units = (
                f"{name} at {chosen.gateway.url(unit)}" for unit, name in enumerate(unit_names(bench), 1)
            )
            print(f"Gateway: {', '.join(units)}", flush=True)
        result = run.execute(started)
    options.tell("warning", result.problems)
    if user := result.summary.get("user_filter"):
        options.tell("fault", [own["fault"] for own in user["inverters"].values() if own["fault"]][:1])
    if "controller" in result.summary and (error := result.summary["controller"]["error"]):
        options.tell("error", [error])
    print(result.summary["sentence"])
    if chosen.controller:
        for line in response_lines(result.summary["responses"]):
            print(f"  {line}")
    for note in result.summary["notes"]:
        print(f"  note: {note}")
    for action in result.summary.get("actions", ()):
        if action["by"] == "operator" and action["done_s"] is not None:
            print(f"  done by the operator at {action['done_s']:.1f} s: {action['what']}")
    if not_judged := result.summary.get("not_judged"):
        print(f"  not judged: {', '.join(check['name'] for check in not_judged)}")
    for line in result.summary["outside_certificate"]:
        print(f"  outside the certificate: {line}")
    if advise and result.summary["filtering"]["cut"]:
        _advise(setup, result)
    return result


def _advise(setup: RunSetup, result: Result) -> None:
    """The verdict is given by now. Neither Ctrl-C nor a record that cannot be read may change it."""
    from hil.certificates.advice import advise_on_run
    from hil.cli.advise import print_advice
    from hil.telemetry.folder import RunFolder
    from synthesis.work import Work

    if setup.certified is None or not setup.certified.kind.has_boxes:
        return
    sys.stdout.flush()
    try:
        folder = RunFolder(result.folder)
        print_advice(advise_on_run(setup.bench, setup.certified, setup.departures, folder, Work(), False))
    except (InputError, KeyboardInterrupt) as error:
        options.tell("note", [f"there is no advice on the cut commands: {str(error) or 'interrupted'}"])


@contextmanager
def _progress_view(manifest: Manifest) -> Iterator[Recorder]:
    from hil.cli.progress import RunProgress, progress

    with progress() as show:
        yield RunProgress(show, manifest["duration_s"])
