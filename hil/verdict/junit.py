"""A run's verdict as JUnit XML: one test case for each limit and expectation."""

from __future__ import annotations

import re
from xml.etree import ElementTree

from hil.telemetry.summary import Summary

_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
JunitCase = tuple[str, str | None, str]
"""Its name; "failure", "error" or "skipped", or None if it passed; and the message."""


def junit(suite_name: str, summary: Summary) -> str:
    cases: list[JunitCase] = [
        (check["name"], None if check["passed"] else "failure", check["detail"])
        for check in summary["checks"]
    ]
    if summary["verdict"] == "none":
        held = [(name, "skipped", f"the run has no verdict; as far as it shows, {x}") for name, _, x in cases]
        cases = [("the bench runs to a verdict", "error", summary["sentence"]), *held]
    cases += [(check["name"], "skipped", check["reason"]) for check in summary.get("not_judged", [])]
    return junit_document(
        suite_name,
        cases,
        summary["duration_s"],
        [summary["sentence"], *summary["outside_certificate"], *summary.get("notes", [])],
    )


def junit_error(suite_name: str, message: str) -> str:
    """For a run that never began."""
    return junit_document(suite_name, [("the run starts", "error", message)], 0.0, [message])


def junit_document(name: str, cases: list[JunitCase], time_s: float, output: list[str]) -> str:
    outcomes = [outcome for _, outcome, _ in cases]
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=name,
        tests=str(len(cases)),
        failures=str(outcomes.count("failure")),
        errors=str(outcomes.count("error")),
        skipped=str(outcomes.count("skipped")),
        time=f"{time_s:.3f}",
    )
    for case_name, outcome, detail in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=case_name)
        if outcome:
            ElementTree.SubElement(case, outcome, message=detail)
    ElementTree.SubElement(suite, "system-out").text = "\n".join(output)
    ElementTree.indent(root)
    return _NOT_XML.sub("?", ElementTree.tostring(root, encoding="unicode", xml_declaration=True)) + "\n"
