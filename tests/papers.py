"""`paper` certificates that several test files share. Each is found once, when first asked for."""

import copy
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

from filter import Certificate, Claims
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from hil.figures.paper import paper_bench_text
from plant.grid import Grid, Line, Load
from synthesis.kinds import check
from synthesis.paper.search import search
from synthesis.work import Work
from tests.problems import inverter, problem


class Found:
    def __init__(self, problem, data):
        self.problem, self.data = problem, data

    def copy(self):
        return copy.deepcopy(self.data)

    def check(self, data=None, problem=None):
        certificate = Certificate("paper", "", "", Claims(), self.data if data is None else data)
        return check(problem or self.problem, certificate)


def searched(problem, **options):
    """Without the measurement of timing, which takes as long as a small search."""
    problem = replace(problem, paper=replace(problem.paper, **options))
    return Found(problem, {**search(problem, Work()), "measured_cycle_s": 0.0})


def unlike_pair():
    """A large, slow inverter and a small, fast one, on a resistive line with both kinds of load."""
    units = inverter("big", 0, p=0.4, q=0.1), inverter("small", 1, 0.3, 8.0, 0.5, 0.05, 0.02 + 0.3j, p=0.1)
    loads = Load(0, 0.3 + 0.1j), Load(1, 0.2 + 0.05j, "impedance")
    return problem("pair", Grid(units, (Line(0, 1, 0.15 + 0.03j),), loads))


def with_units(problem, **changes):
    units = tuple(replace(unit, **changes) for unit in problem.grid.inverters)
    return replace(problem, grid=replace(problem.grid, inverters=units))


def with_limits(problem, **changes):
    return replace(problem, limits=replace(problem.limits, **changes))


@cache
def found(name):
    """For a built-in bench; "paper", with the paper's limits at degree 4; or "pair", by norm bounds."""
    if name == "pair":
        return searched(with_limits(unlike_pair(), angle=0.06), neighbours="norm")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.toml")
        path.write_text(paper_bench_text(), encoding="utf-8")
        bench = load_bench(path if name == "paper" else BENCHES / f"{name}.toml")
    return Found(bench.problem, obtain_filter(bench, "paper").certificate.data)
