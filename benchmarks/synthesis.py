"""How long it takes to find and to check a certificate, in one process and with no cache.

Finding includes the check that follows every search. The scaling rows put 4 and then 64 inverters on
MATPOWER's 141-bus feeder; a quick run stops at 16.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from benchmarks.delivered import TARGETS, bench_named
from benchmarks.feeders import feeder
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, bench_names
from plant.inductors import InductorModel
from synthesis.check.ramp import _kept_loop
from synthesis.find import certify
from synthesis.kinds import check
from synthesis.problem import NoCertificate, Problem
from synthesis.stability import WANTED_MARGIN, stability

_FEW, _MANY, _MANY_IF_QUICK = 4, 64, 16
_STANDARD = ("ramp", "pooled")
"""These get standard inverters, and the others the paper's."""
_SEARCHES = ("ramp", "pool", "box", "sampled", "paper")
_GROWTH, _BOX_S, _RAMP_S = 2.0, 60.0, 10.0
_PAPER_FIND_S, _PAPER_CHECK_S = 30.0, 5.0


class _Cost(NamedTuple):
    find_s: float
    check_s: float

    def __str__(self) -> str:
        return f"{self.find_s:.1f} s to find, {self.check_s:.2f} s to check"


def measure(quick: bool) -> Iterator[Row]:
    counts = _FEW, _MANY_IF_QUICK if quick else _MANY
    # Imports and compilation would count against the first, small bench, and so flatter the scaling.
    for name in _SEARCHES:
        import_module(f"synthesis.{name}")
    certify(bench_named("grid-tied").problem, "ramp")
    yield from (_margins(), _stability_cost(counts[1]), _paper())
    yield from map(_ramp, TARGETS)
    for name in (*_STANDARD, "box", "sampled", "paper"):
        yield _scaling(name, *(feeder(x, name in _STANDARD) for x in counts))


def _paper() -> Row:
    problem = load_bench(BENCHES / "four-inverter.toml").problem
    cost = _cost(replace(problem, paper=replace(problem.paper, degree=2)), "paper")
    return Row(
        "The paper filter on four-inverter, at degree 2",
        str(cost),
        "",
        f"under {_PAPER_FIND_S:g} s to find and {_PAPER_CHECK_S:g} s to check",
        cost.find_s < _PAPER_FIND_S and cost.check_s < _PAPER_CHECK_S,
    )


def _ramp(name: str) -> Row:
    what, target = f"The ramp filter on {name}", f"under {_RAMP_S:g} s to find, with its check"
    try:
        cost = _cost(bench_named(name).problem, "ramp")
    except NoCertificate as refusal:
        return Row(what, f"no certificate: {refusal}", "", target, False)
    return Row(what, str(cost), "", target, cost.find_s < _RAMP_S)


def _scaling(name: str, few: Problem, many: Problem) -> Row:
    count = len(many.grid.inverters)
    what = f"The {name} filter for {count} inverters on a 141-bus feeder"
    fixed = name in ("box", *_STANDARD)
    target = f"within {_BOX_S:g} s" if fixed else f"at most {_GROWTH:g} times the time per inverter"
    try:
        small, large = _cost(few, name), _cost(many, name)
    except NoCertificate as refusal:
        return Row(what, f"no certificate: {refusal}", "", target, False)
    growth = (sum(large) / count) / (sum(small) / _FEW)
    met = sum(large) <= _BOX_S if fixed else growth <= _GROWTH
    measured = f"{large} ({growth:.2f} times the time per inverter)"
    return Row(what, measured, f"{_FEW} inverters: {small}", target, met)


def _margins() -> Row:
    problems = {name: bench_named(name).problem for name in bench_names()}
    models = {name: InductorModel(x.grid, x.nominal_hz) for name, x in problems.items()}
    factors = {name: (x.margin(with_q=False), x.margin(with_q=True)) for name, x in models.items()}
    return Row(
        "The factor on P droop, and on both droops, at which the inductors make each bench unstable",
        "; ".join(f"{name} {p:.3g}, {both:.3g}" for name, (p, both) in factors.items()),
        "",
        f"at least {WANTED_MARGIN:g}",
        min(map(min, factors.values())) >= WANTED_MARGIN,
    )


def _stability_cost(inverters: int) -> Row:
    """Against `box`, which is the quickest to find."""
    problem = feeder(inverters, standard=True)
    search_s, check_s = _cost(replace(problem, static_lines=True), "box").find_s, stability_s(problem)
    return Row(
        f"The check of the inductors for {inverters} inverters on a 141-bus feeder",
        f"{check_s:.2f} s",
        f"{search_s:.1f} s to find box",
        "at most a tenth of that",
        check_s <= search_s / 10,
    )


def stability_s(problem: Problem) -> float:
    """The CPU time of the check of the inductors. The frequency is nudged, so that no answer is cached."""
    start = time.process_time()
    stability(replace(problem, nominal_hz=problem.nominal_hz * (1 + 1e-12)))
    return time.process_time() - start


def _cost(problem: Problem, name: str) -> _Cost:
    start = time.process_time()
    certificate = certify(problem, name).certificate
    _kept_loop.cache_clear()
    found = time.process_time()
    check(problem, certificate)
    return _Cost(found - start, time.process_time() - found)
