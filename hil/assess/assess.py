"""One assessment, from its files to its folder."""

from __future__ import annotations

import itertools
import json
import math
import re
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hil.assess.answer import answer, ranking
from hil.assess.case import Files, Job, packed, run_case, unpack
from hil.assess.page import write_pages
from hil.assess.record import FORMAT, Assessment, Case
from hil.assess.suite import DURATION_S, standard_suite
from hil.bench.bench import Bench
from hil.certificates.obtain import FilterChoice, obtain
from hil.errors import InputError
from hil.files.output import new_folder, write_file
from hil.runs.controller import ControllerProcess
from hil.runs.controller_spec import ControllerSpec
from hil.runs.options import Options
from hil.runs.preflight import set_up
from hil.scenario.copy_inputs import copy_inputs, write_emulated_bench
from hil.scenario.read_scenario import load_scenario
from hil.telemetry.summary import Verdict, values_text
from hil.verdict.junit import JunitCase, junit_document
from synthesis.work import Work

MOST_CASES = 2000


@dataclass(frozen=True)
class AssessmentRequest:
    bench: Bench
    controller: ControllerSpec
    sweeps: Mapping[str, Sequence[Any]]
    """Every combination of these values is tried."""
    scenarios: Sequence[Path] = ()
    """With none, the standard suite is derived from the bench."""
    duration_s: float = DURATION_S
    filter: FilterChoice = "auto"
    certificate: Path | None = None
    out: Path | None = None


@dataclass
class _Suite:
    inputs: dict[str, Files]
    purposes: dict[str, str]
    left_out: dict[str, str]
    filter: str
    kept: Files
    """What goes into the assessment's own folder."""


def assess(request: AssessmentRequest, work: Work) -> tuple[Assessment, Path]:
    """Bad input is refused before the first case runs, and before anything is written."""
    sets = math.prod(map(len, request.sweeps.values()))
    _refuse_too_many(sets, len(request.scenarios) or 1)
    controllers = [
        replace(request.controller, values=dict(zip(request.sweeps, values, strict=True)))
        for values in itertools.product(*request.sweeps.values())
    ]
    with ControllerProcess(controllers[0]), tempfile.TemporaryDirectory() as place:
        suite = _prepare(request, sets, Path(place), work)
    folder = new_folder(request.out, f"{request.bench.name}-assessment")
    unpack(suite.kept, folder)
    jobs = [
        Job(name, inputs, filter, controller, f"runs/{name}-{number}-{filter}")
        for name, inputs in suite.inputs.items()
        for number, controller in enumerate(controllers, 1)
        for filter in (suite.filter, "off")
    ]
    cases = _run(jobs, folder, "running cases", work)
    held = {case["scenario"] for case in cases if case["filter"] == "off" and not case["broken_limits"]}
    bare = [Job(x, files, "off", None, f"runs/{x}-no-controller") for x, files in suite.inputs.items()]
    without = _run(
        [job for job in bare if job.scenario not in held], folder, "running with no controller", work
    )
    scores = ranking(cases, request.bench.base.frequency_hz)
    assessment = Assessment(
        format=FORMAT,
        version=version("droopguard"),
        bench=request.bench.name,
        controller=str(request.controller.code),
        filter=suite.filter,
        verdict=_verdict({case["verdict"] for case in cases}),
        answer=answer(cases, scores, without),
        ranking=scores,
        scenarios=suite.purposes,
        left_out=suite.left_out,
        cases=cases,
        without_controller=without,
    )
    write_file(folder / "assessment.json", json.dumps(assessment, indent=1, allow_nan=False) + "\n")
    write_file(folder / "junit.xml", junit(assessment))
    write_pages(assessment, folder, work)
    return assessment, folder


def junit(assessment: Assessment) -> str:
    """One test case for each case."""
    kinds = {"pass": None, "fail": "failure", "none": "error"}
    outcomes: list[JunitCase] = [
        (
            f"{case['scenario']}, {values_text(case['values'])}, filter {case['filter']}",
            kinds[case["verdict"]],
            "\n".join(filter(None, (case["sentence"], case["error"]))),
        )
        for case in assessment["cases"]
    ]
    found, time_s = assessment["answer"], sum(case["duration_s"] for case in assessment["cases"])
    words = [found["safe_alone"], found["filter"], found["best"]]
    return junit_document(f"droopguard.assess.{assessment['bench']}", outcomes, time_s, words)


def _prepare(request: AssessmentRequest, sets: int, place: Path, work: Work) -> _Suite:
    """The filter is the one that the bench itself would get, though every case runs on its emulated copy."""
    own, paths = place / "assessment", dict[str, Path]()
    emulated = write_emulated_bench(request.bench, own, keep_settings=True)
    purposes, left_out = dict[str, str](), dict[str, str]()
    for path in request.scenarios:
        name = _free_name(path.stem, paths)
        paths[name], purposes[name] = path, f"From {path.name}."
    for derived in () if request.scenarios else standard_suite(emulated, request.duration_s):
        if derived.text is None:
            left_out[derived.name] = derived.purpose
            continue
        name = _free_name(derived.name, paths)
        paths[name], purposes[name] = own / "scenarios" / f"{name}.toml", derived.purpose
        write_file(paths[name], derived.text)
    _refuse_too_many(sets, len(paths))
    scenarios = {name: load_scenario(path, emulated) for name, path in paths.items()}
    certified = obtain(request.bench, request.filter, request.certificate, work, together=True)
    assert certified
    write_file(own / "certificate.json", certified.certificate.to_json())
    options = Options(clock="virtual", certificate=own / "certificate.json", controller=request.controller)
    inputs: dict[str, Files] = {}
    for name, scenario in scenarios.items():
        work.progress("checking scenarios", len(inputs), len(scenarios))
        set_up(emulated, scenario, options, work)  # It also leaves each topology's certificate in the cache.
        copy_inputs(emulated, scenario, staged := place / str(len(inputs)))
        inputs[name] = packed(staged) | {"certificate.json": (own / "certificate.json").read_bytes()}
    code = request.controller.code
    copy = {f"controller/{code.path.name}": code.source.encode()} if code.path and code.source else {}
    return _Suite(inputs, purposes, left_out, certified.certificate.filter, packed(own) | copy)


def _run(jobs: Sequence[Job], folder: Path, task: str, work: Work) -> list[Case]:
    cases: list[Case] = []
    work.progress(task, 0, len(jobs))
    for case, files in work.map(run_case, jobs):
        unpack(files, folder / case["folder"])
        cases.append(case)
        work.progress(task, len(cases), len(jobs))
    return cases


def _refuse_too_many(sets: int, scenarios: int) -> None:
    if 2 * sets * scenarios > MOST_CASES:
        raise InputError(
            f"--set gives {sets:,} sets of values. Each runs every scenario with and without the filter, "
            f"which makes at least {2 * sets * scenarios:,} cases; the limit is {MOST_CASES:,}. Use fewer."
        )


def _free_name(stem: str, taken: Collection[str]) -> str:
    """A name for folders, which differs from the others even where case does not count."""
    stem, folded = re.sub(r"[^\w-]+", "-", stem)[:80], {name.casefold() for name in taken}
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(name for name in names if name.casefold() not in folded)


def _verdict(verdicts: Collection[Verdict]) -> Verdict:
    return "fail" if "fail" in verdicts else "none" if "none" in verdicts else "pass"
