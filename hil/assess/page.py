"""assessment.html, and for each scenario a page with all its runs on the same axes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from jinja2 import ChoiceLoader, FileSystemLoader

from hil.assess.answer import twin
from hil.assess.record import Assessment, Case
from hil.reports.page import ASSETS, page, write_page
from hil.reports.report import report_templates, write_report
from hil.telemetry.summary import Response
from synthesis.work import Work

_STYLE = """
.answer { display: grid; gap: 8px; margin-top: 12px; }
.answer h2 { margin: 0 0 2px; padding: 0; border: 0; font-size: 15px; }
.answer p { margin: 0; }
.wide { overflow-x: auto; }
#cases tbody th { padding-top: 14px; font-size: 14px; color: var(--ink); }
#cases tbody th span, #cases tbody th a { margin-left: 8px; font-weight: 400; }
#cases td:last-child { min-width: 240px; }
"""


def write_pages(assessment: Assessment, folder: Path, work: Work) -> None:
    every = [*assessment["cases"], *assessment["without_controller"]]
    recorded = {case["folder"] for case in every if (folder / case["folder"] / "report.html").is_file()}
    compared: list[str] = []
    for done, name in enumerate(assessment["scenarios"]):
        work.progress("drawing", done, len(assessment["scenarios"]))
        runs = [folder / x["folder"] for x in every if x["scenario"] == name and x["folder"] in recorded]
        if len(runs) > 1:
            write_report(runs, folder / "comparisons" / f"{name}.html")
            compared.append(name)
    loader = ChoiceLoader([FileSystemLoader(Path(__file__).parent), FileSystemLoader(ASSETS)])
    template = report_templates().overlay(loader=loader).get_template("assessment.html")
    body = template.render(
        assessment=assessment,
        recorded=recorded,
        compared=compared,
        worst=_worst,
        twin=twin,
        tones=_tones(assessment),
    )
    title = f"{assessment['controller']} on {assessment['bench']}: droopguard assessment"
    write_page(folder / "assessment.html", page(title, body, _STYLE))


def _tones(assessment: Assessment) -> dict[str, str]:
    """The verdict whose colour each part of the answer takes."""
    safe, best = {score["safe_alone"] for score in assessment["ranking"]}, assessment["ranking"][0]
    filtered = [case for case in assessment["cases"] if case["filter"] != "off"]
    idle = not any(case["first_intervention"] or case["verdict"] == "none" for case in filtered)
    flawed = (
        best["no_verdict"] or best["broke_limits"] or best["missed_expectations"] or best["never_recovered"]
    )
    return {
        "safe_alone": "pass" if safe == {True} else "fail" if safe == {False} else "none",
        "filter": "fail" if any(case["broken_limits"] for case in filtered) else "pass" if idle else "none",
        "best": "none" if flawed else "pass",
    }


def _worst(case: Case) -> dict[str, float | None]:
    """Each figure at its worst over the case's events."""
    seen: Sequence[Response] = [each for each in case["responses"] if each["nadir_hz"] is not None]
    worst: dict[str, float | None] = {}
    for key in Response.__annotations__:
        figures = [each.get(key) for each in seen]
        numbers = [figure for figure in figures if isinstance(figure, int | float)]
        never = key.endswith("recovery_s") and None in figures
        pick = min if "nadir" in key else max
        worst[key] = pick(numbers, key=abs) if numbers and not never else None
    return worst
