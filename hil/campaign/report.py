"""A campaign's report.html, drawn from its summary alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hil.campaign import words
from hil.campaign.summary import CampaignSummary, Margin
from hil.campaign.tally import ROOM_USED_EDGES
from hil.reports.page import page, templates, write_page

_STYLE = """
td { vertical-align: middle; }
svg { display: block; width: 100%; min-width: 200px; height: 34px; background: var(--wash); }
.spread { width: 34%; }
.spread rect { fill: #3d6fb0; }
.spread rect.broken { fill: var(--fail); }
.spread line { stroke: var(--fail); stroke-width: 1.5; vector-effect: non-scaling-stroke; }
.axis { display: flex; }
.axis span:first-child { width: 80%; }
.axis span:last-child { transform: translateX(-50%); }
.wide { overflow-x: auto; }
"""
_NEAR = 0.95


class _Bar(NamedTuple):
    left: float
    width: float
    height: float
    runs: int


def write_report(summary: CampaignSummary, out: Path) -> None:
    body = (
        templates(Path(__file__).parent)
        .get_template("report.html")
        .render(
            summary=summary,
            headings=words.HEADINGS,
            bars=_bars,
            tone=_tone,
            remarks=words.remarks,
            widest=ROOM_USED_EDGES[-1],
        )
    )
    write_page(out, page(f"Campaign on {summary['bench']}", body, _STYLE))


def _bars(margin: Margin) -> Iterator[_Bar]:
    """Heights are logarithmic, so that a single bad run still shows."""
    tallest = math.log(2 * max(margin["histogram"]))
    for left, runs in zip(ROOM_USED_EDGES, margin["histogram"], strict=False):
        if runs:
            yield _Bar(round(left, 4), ROOM_USED_EDGES[1], round(math.log(2 * runs) / tallest, 3), runs)


def _tone(margin: Margin) -> str:
    return "bad" if margin["broken_runs"] else "near" if margin["reach"] > _NEAR else "good"
