"""The page's HTML and script, built from the report's styles, plots and one-line diagram."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

from jinja2 import FileSystemLoader

from hil.agent.limits import charge_range, minimum_load
from hil.bench.bench import Bench
from hil.live import history
from hil.live.access import TOKEN_VARIABLE
from hil.live.agents import Agents
from hil.live.event_log import KEPT_PER_KIND
from hil.live.switches import switches
from hil.messaging.notes import MOST_NOTE_LENGTH
from hil.reports.diagram import Diagram
from hil.reports.inputs import nameplates
from hil.reports.page import ASSETS, asset, page
from hil.reports.report import report_templates
from synthesis.problem import ContinuousLimits, Limits

_OWN = Path(__file__).parent / "assets"
_SCRIPTS = ("units.js", "moving_plots.js", "table.js", "actions.js", "page.js")
_DIAGRAM_WIDTH = 620
_SI_SUFFIXES = ("_kva", "_kw", "_kvar")


def page_html(bench: Bench, agents: Agents, instance: str, stop_command: str) -> str:
    """`instance` names this server process, so that an open tab can tell when another has taken the port."""
    environment = report_templates().overlay(loader=FileSystemLoader([_OWN, ASSETS]))
    body = environment.get_template("live.html").render(
        bench=bench,
        drawing=Diagram(bench, {name: [] for name in bench.devices}, _DIAGRAM_WIDTH),
        settings=_settings(bench, agents) | {"instance": instance, "stop_command": stop_command},
        interval_s=agents.interval_s,
        most_note_length=MOST_NOTE_LENGTH,
    )
    styles = "".join(map(asset, ("uplot/uPlot.min.css", "report.css", "pictures.css"))) + _own("live.css")
    return page(f"{bench.name}: droopguard live", body, styles)


def login_html(refused: bool) -> str:
    return page(
        "droopguard live",
        '<h1>This live page needs its token</h1>\n<form method="post" action="/login">\n'
        f'<p><label>The value of {TOKEN_VARIABLE} <input type="password" name="token" autofocus></label>\n'
        "<button>Open the page</button></p>\n</form>"
        + ('\n<p class="bad" role="alert">That is not the token.</p>' if refused else ""),
    )


def script() -> str:
    library = f"/* {asset('uplot/LICENSE')}*/\n{asset('uplot/uPlot.iife.min.js')}"
    return "\n".join((library, asset("plots.js"), *map(_own, _SCRIPTS)))


def _own(name: str) -> str:
    return (_OWN / name).read_text(encoding="utf-8")


def _settings(bench: Bench, agents: Agents) -> dict[str, Any]:
    """What the script needs to know of the bench."""

    def levels(limits: Limits | ContinuousLimits | None) -> dict[str, list[float | None]] | None:
        if limits is None:
            return None
        return {
            "voltage_pu": list(limits.voltage),
            "frequency_hz": [bench.hertz(omega) for omega in limits.omega],
            "current_pu": [None, limits.current],
        }

    limits, grid = bench.problem.limits, bench.problem.grid
    in_si = any(key.endswith(_SI_SUFFIXES) for spec in bench.devices.values() for key in spec.keys)
    return {
        "inverters": [
            {
                "name": name,
                "voltage_v": plate.base.voltage_v,
                "current_a": plate.current_a,
                "limits": levels(limits.of(name)),
                "continuous": levels(limits.of(name).continuous),
                "soc_range": charge_range(unit := grid.inverters[grid.index(name)]),
                "has_available": plate.symbol == "solar",
                "rating_pu": unit.rating,
                "minimum_load_pu": minimum_load(unit),
            }
            for name, plate in nameplates(bench).items()
        ],
        "meters": [{"name": meter.name, "voltage_v": meter.base.voltage_v} for meter in bench.meters],
        "power_kva": bench.base.power_va / 1000,
        "units": "si" if in_si else "pu",
        "switches": {key: asdict(switch) for key, switch in switches(bench).items()},
        "stale_s": agents.stale_s,
        "channels": history.CHANNELS,
        "measured": history.MEASURED,
        "slices": history.SLICES,
        "most_drawn": history.MOST_DRAWN,
        "kept_per_kind": KEPT_PER_KIND,
    }
