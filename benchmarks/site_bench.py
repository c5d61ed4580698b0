"""The `site` bench: how much of a harmless dispatch arrives, how fast it is simulated, and hostile campaigns.

Dispatches are drawn evenly from the set-point ranges. One is kept if it needs no filter: at every corner of
the loads, the sun and the utility, it rests within 85% of the way to every continuous limit and to each end
of a unit's own P limits. Delivery is then measured as in `benchmarks.delivered`.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.delivered import bench_named, shares
from benchmarks.processes import peak_mb
from benchmarks.row import Row
from hil.bench.bench import Bench
from hil.campaign.campaign import Settings, run_campaign
from hil.certificates.obtain import obtain_filter
from hil.scenario.scenario import Dispatch, Scenario
from hil.scenario.write_scenario import scenario_text
from hil.workers import workers
from plant.grid import Grid, GridError
from plant.network import Real
from plant.powerflow import equilibrium
from plant.units.following import FollowingInverter
from synthesis.problem import Problem
from synthesis.work import Work

_HARMLESS, _DELIVERED, _SPEED = 0.85, 0.85, 30
_FILTERS = ("pooled", "screened")


def measure(quick: bool) -> Iterator[Row]:
    bench, runs = bench_named("site"), 50 if quick else 2000
    asked = harmless_dispatches(bench.problem, 5 if quick else 30)
    found = {choice: shares(bench, choice, asked) for choice in _FILTERS}
    yield Row(
        f"{len(asked)} harmless dispatches on site",
        "; ".join(f"{name} {a:.1%} delivered, {b:.0%} whole" for name, (a, b) in found.items()),
        "",
        f"{_DELIVERED:.0%} delivered by either",
        any(share >= _DELIVERED for share, _ in found.values()),
    )
    for choice in ("off", *_FILTERS):
        speed = _speed(bench, choice, asked)
        what = f"Virtual clock on site with those dispatches, filter {choice}"
        yield Row(what, f"{speed:.1f} times real time", "", f"{_SPEED} times", speed >= _SPEED)
    for choice in _FILTERS:
        with TemporaryDirectory() as folder, workers() as mapper:
            filters = [obtain_filter(bench, choice)]
            summary = run_campaign(bench, filters, Settings(runs), Path(folder), Work(map=mapper))
        what = f"{runs:,} hostile runs on site, under {choice}"
        yield Row(what, f"{summary['failures']} broke a limit", "", "none", summary["verdict"] == "pass")


def harmless_dispatches(problem: Problem, count: int) -> Real:
    """Shape (count, units, 2): P and Q."""
    low, high = np.array([(unit.p_range, unit.q_range) for unit in problem.grid.inverters]).transpose(2, 0, 1)
    random = np.random.default_rng(0)
    drawn = (random.uniform(low, high) for _ in itertools.count())
    harmless = (row for row in drawn if all(_rests_well(problem, grid, row) for grid in _corners(problem)))
    return np.array(list(itertools.islice(harmless, count)))


def _corners(problem: Problem) -> Iterator[Grid]:
    grid = problem.grid
    (load,), (drawn,), (source,) = grid.loads, problem.load_ranges, grid.sources
    (solar,) = (unit for unit in grid.inverters if isinstance(unit, FollowingInverter))
    assert solar.available_range
    ends = drawn.p, drawn.q, solar.available_range, source.voltage_range, source.omega_range
    for p, q, sun, voltage, omega in itertools.product(*ends):
        loaded = grid.with_load(replace(load, power=complex(p, q))).with_inverter(
            replace(solar, available=sun)
        )
        yield loaded.with_source(replace(source, voltage=voltage, omega=omega))


def _rests_well(problem: Problem, grid: Grid, row: Real) -> bool:
    units = tuple(replace(unit, p_set=p, q_set=q) for unit, (p, q) in zip(grid.inverters, row, strict=True))
    try:
        rest = equilibrium(replace(grid, inverters=units))
    except GridError:
        return False
    for unit, v, p, q in zip(units, rest.v, rest.p, rest.q, strict=True):
        limits, current = problem.limits.of(unit.name).at_rest(), np.hypot(p, q) / v / unit.rating
        bands = [
            (v, limits.voltage),
            (rest.omega, limits.omega),
            (current, (-limits.current, limits.current)),
        ]
        bands += [(p, unit.p_limits)] if unit.p_limit is not None else []
        if any(abs(2 * value - low - high) > _HARMLESS * (high - low) for value, (low, high) in bands):
            return False
    return True


def _speed(bench: Bench, choice: str, asked: Real) -> float:
    """Of `run --no-advice`, from start-up to the written report, with its certificate in the cache."""
    events = tuple(
        Dispatch(20.0 * index, (name,), p, q)
        for index, row in enumerate(asked.tolist())
        for name, (p, q) in zip(bench.devices, row, strict=True)
    )
    scenario = Scenario(None, 20.0 * len(asked), events)
    with TemporaryDirectory() as name:
        (path := Path(name) / "scenario.toml").write_text(scenario_text(scenario, bench), encoding="utf-8")
        start = time.perf_counter()
        peak_mb(
            "run",
            bench.path,
            path,
            "--clock",
            "virtual",
            "--filter",
            choice,
            "--no-advice",
            "--out",
            Path(name) / "run",
        )
        return scenario.duration_s / (time.perf_counter() - start)
