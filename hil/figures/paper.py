"""Fills a folder with the seven plots, the bench and certificate behind them, and a page that shows them."""

from __future__ import annotations

import math
from functools import partial
from html import escape
from pathlib import Path

import tomlkit

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from hil.figures import bounds, neighbours, sampling
from hil.figures.plot import Plot, Study
from hil.files.output import write_file
from hil.reports.page import page, write_page
from synthesis.find import Certified
from synthesis.work import Work

FOUR_INVERTER = BENCHES / "four-inverter.toml"
INVERTER = "inv3"

_RANGE_PU = 10.0
"""About what a set that spans 0.6 to 1.2 pu needs."""
_NO_CURRENT_LIMIT = 10.0
"""The paper limits the voltage only. The sets stay below this."""
_LINE_R_OVER_X, _COUPLING_R_OVER_X = 3.0, 1.0
"""The paper's network is a low-voltage one. With couplings as resistive as its lines, it is unstable."""


def paper_bench_text() -> str:
    """The built-in four-inverter bench, with the paper's limits, β and γ, and resistive branches."""
    bench = tomlkit.parse(FOUR_INVERTER.read_text(encoding="utf-8")).unwrap()
    bench["name"] = "four-inverter-paper"
    bench["limits"] |= {"voltage_pu": [0.6, 1.2], "current_pu": _NO_CURRENT_LIMIT}
    for inverter in bench["inverter"]:
        inverter |= {"p_range_pu": [-_RANGE_PU, _RANGE_PU], "q_range_pu": [-_RANGE_PU, _RANGE_PU]}
        _make_resistive(inverter, "coupling_r_pu", "coupling_x_pu", _COUPLING_R_OVER_X)
    for line in bench["network"]["lines"]:
        _make_resistive(line, "r_pu", "x_pu", _LINE_R_OVER_X)
    bench["paper"] = {"degree": 4, "beta": neighbours.BETA, "gamma": neighbours.GAMMA}
    return "# For simulation only: no inverter can follow these set-points.\n" + tomlkit.dumps(bench)


def _make_resistive(branch: dict[str, float], r_key: str, x_key: str, r_over_x: float) -> None:
    """Keeps the impedance's magnitude."""
    x = math.hypot(branch[r_key], branch[x_key]) / math.hypot(r_over_x, 1)
    branch[r_key], branch[x_key] = round(r_over_x * x, 5), round(x, 5)


def redraw(folder: Path, work: Work) -> list[Plot]:
    write_file(folder / "bench.toml", paper_bench_text())
    paper, built_in = load_bench(folder / "bench.toml"), load_bench(FOUR_INVERTER)
    paper_certified, built_in_certified = (obtain_filter(bench, "paper", work) for bench in (paper, built_in))
    write_file(folder / "certificate.json", paper_certified.certificate.to_json())
    study = Study(paper.problem, paper_certified.certificate.data, INVERTER)
    plots = [
        draw(study, folder) for draw in (bounds.against_beta, bounds.against_gamma, bounds.where_zero_is_safe)
    ]
    work.progress("runs among random neighbours", 0, 1)
    unfiltered, filtered = work.map(partial(neighbours.simulate, study), (False, True))
    plots += neighbours.draw(study, unfiltered, filtered, folder)
    plots.append(sampling.against_period(built_in.problem, built_in_certified.certificate.data, folder, work))
    write_page(folder / "index.html", _page(plots, paper_certified))
    return plots


def _page(plots: list[Plot], certified: Certified) -> str:
    sections = "".join(
        f'<h2>{plot.file}</h2><img src="{plot.file}" alt="{escape(plot.finding)}">'
        f"<p><b>The paper:</b> {escape(plot.in_paper)}</p><p><b>Here:</b> {escape(plot.finding)}</p>"
        for plot in plots
    )
    proven = "".join(f"<li>{escape(sentence)}</li>" for sentence in certified.proof.claims.proven)
    title = "Kundu and Kalsi's plots, redrawn"
    body = (
        f"<h1>{escape(title)}</h1><p>The paper's lines and loads are not published with it, so only "
        "shapes can be compared. The first six plots are of bench.toml and certificate.json in this folder. "
        f"Runs are simulated; they prove nothing.</p>{sections}"
        f"<h2>Proven for the first six</h2><ul>{proven}</ul>"
    )
    return page(title, body, style="img { width: 52rem; max-width: 100%; }")
