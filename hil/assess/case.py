"""Runs one case. Its inputs and its run folder travel as bytes, so a worker needs no shared disk."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from hil.assess.record import Case, Intervention
from hil.bench.read_bench import load_bench
from hil.errors import BenchFailure, InputError
from hil.runs.controller_spec import ControllerSpec
from hil.runs.options import Options
from hil.runs.run import Result, run
from hil.scenario.read_scenario import load_scenario
from hil.telemetry.folder import RunFolder
from hil.verdict.checks import is_expectation
from plant.grid import GridError

Files = dict[str, bytes]
"""By path within a folder."""


@dataclass(frozen=True)
class Job:
    scenario: str
    inputs: Files
    """bench.toml, scenario.toml, the files that they name, and certificate.json unless `filter` is off."""
    filter: str
    controller: ControllerSpec | None
    folder: str


def packed(folder: Path) -> Files:
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def unpack(files: Files, folder: Path) -> None:
    try:
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None


def run_case(job: Job) -> tuple[Case, Files]:
    """Whatever goes wrong in the run is the case's outcome, so that the other cases go on."""
    case = Case(
        scenario=job.scenario,
        values=job.controller.stored_values() if job.controller else {},
        filter=job.filter,
        verdict="none",
        folder=job.folder,
        responses=[],
        sentence="",
        broken_limits=[],
        unmet_expectations=[],
        commands=0,
        slowed=0,
        cut=0,
        first_intervention=None,
        wound_up=False,
        error=None,
        duration_s=0.0,
    )
    with tempfile.TemporaryDirectory() as place:
        inputs, out, log = Path(place) / "inputs", Path(place) / "run", Path(place) / "controller.log"
        unpack(job.inputs, inputs)
        named = (inputs / "scenario.toml").rename(
            inputs / f"{job.scenario}.scenario"
        )  # A run takes its stem.
        options = Options(out, "virtual", controller=job.controller and replace(job.controller, log=log))
        if job.filter == "off":
            options = replace(options, filter="off")
        else:
            options = replace(options, certificate=inputs / "certificate.json")
        try:
            bench = load_bench(inputs / "bench.toml")
            _fill_in(case, run(bench, load_scenario(named, bench), options))
        except (InputError, BenchFailure) as error:
            case["sentence"] = f"No verdict: {error}"
        except GridError as error:
            collapse = f"the emulated grid could not be solved: {error}"
            case["verdict"], case["sentence"], case["broken_limits"] = (
                "fail",
                f"Failed: {collapse}",
                [collapse],
            )
        printed = {log.name: log.read_bytes()} if log.exists() and log.stat().st_size else {}
        return case, packed(out) | printed


def _fill_in(case: Case, result: Result) -> None:
    summary = result.summary
    failed = [check for check in summary["checks"] if not check["passed"]]
    limits = [check for check in failed if not is_expectation(check["name"], summary)]
    collapse = [summary["collapse"]] if "collapse" in summary else []
    case["verdict"], case["sentence"] = "fail" if collapse else summary["verdict"], summary["sentence"]
    case["responses"], case["duration_s"] = summary["responses"], summary["duration_s"]
    case["broken_limits"] = [*collapse, *(check["detail"] for check in limits)]
    case["unmet_expectations"] = [check["detail"] for check in failed if check not in limits]
    case["commands"], case["wound_up"] = summary["commands"]["total"], bool(summary["wind_up"])
    case["error"] = summary["controller"]["error"] if "controller" in summary else None
    if case["filter"] != "off":
        case["slowed"], case["cut"] = summary["filtering"]["slowed"], summary["filtering"]["cut"]
        case["outside_certificate"] = summary["outside_certificate"]
        changes = (event for event in RunFolder(result.folder).events() if event.kind == "intervention")
        if first := min(changes, key=lambda event: event.start_s, default=None):
            case["first_intervention"] = Intervention(
                at_s=first.start_s, inverter=first.inverter, message=first.message
            )
