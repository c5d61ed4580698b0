"""report.html: the verdict and the story of one run, or a comparison of several."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from jinja2 import Environment

from hil.reports.comparison import responses_by_event, run_lines
from hil.reports.diagram import Diagram, marks_of
from hil.reports.one_line.layout import MARK_HEIGHT
from hil.reports.page import ASSETS, asset, page, templates, write_page
from hil.reports.peaks import LIMITS, format_near_limit
from hil.reports.plane import SIDE
from hil.reports.run_data import KINDS, LISTED_PER_KIND, PLOTTED_VALUES, RunData
from hil.telemetry.delivery import percent
from hil.telemetry.margins import QUANTITIES, changed
from hil.telemetry.records import SLOWED
from hil.telemetry.summary import values_text
from hil.telemetry.text import printable


def write_report(folders: Sequence[Path], out: Path) -> None:
    """Two runs are overlaid, and stand side by side too. More are only overlaid, in no larger a page."""
    runs = [RunData(folder, 2 * PLOTTED_VALUES // max(len(folders), 2)) for folder in folders]
    lines = run_lines(runs, out)
    names = dict.fromkeys(name for run in runs for name in run.readings)
    nearest = [approach for run in runs for approach in run.nearest]
    body = (
        report_templates()
        .get_template("report.html" if len(runs) <= 2 else "comparison.html")
        .render(
            runs=runs,
            lines=lines,
            labels=[line.label for line in lines],
            inverters=list(names),
            chosen=max(nearest, key=lambda approach: approach.used).inverter
            if nearest
            else next(iter(names)),
        )
    )
    title = " and ".join(dict.fromkeys(run.manifest["bench"] for run in runs)) + ": droopguard report"
    styles = "".join(map(asset, ("uplot/uPlot.min.css", "report.css", "pictures.css")))
    write_page(out, page(title, body, styles + (_footer(runs) if len(runs) <= 2 else "")))


def _footer(runs: Sequence[RunData]) -> str:
    """CSS that names the run on every printed page, so that no loose page can pass for another run's."""
    words = re.sub(r"[^\w .,-]", "", ", ".join(run.manifest["run"] for run in runs))
    return f'@page {{ @bottom-left {{ font: 9px sans-serif; content: "Run {words}"; }} }}\n'


@cache
def report_templates() -> Environment:
    environment = templates(ASSETS)
    environment.globals.update(
        KINDS=KINDS,
        LIMITS=LIMITS,
        LISTED_PER_KIND=LISTED_PER_KIND,
        MARK_HEIGHT=MARK_HEIGHT,
        SIDE=SIDE,
        Diagram=Diagram,
        QUANTITIES=QUANTITIES,
        SLOWED=SLOWED,
        asset=asset,
        changed=changed,
        marks_of=marks_of,
        responses_by_event=responses_by_event,
    )
    environment.filters.update(
        printable=printable,
        date=_date,
        near_limit=format_near_limit,
        percent=percent,
        si=_si,
        values_text=values_text,
    )
    environment.filters["other_end"] = lambda link, bus: link.other(bus).number
    return environment


def _date(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _si(value: float, unit: str) -> str:
    """Three figures, with k or M where they shorten it."""
    value = float(f"{value:.3g}")
    scale, prefix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e3 else (1, "")
    return f"{value / scale:g} {prefix}{unit}".replace("-", "−")
