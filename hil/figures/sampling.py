"""The plot that the paper lacks: how often a set is left when the filter runs at a finite period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from filter import ARRAYS, Law
from filter.sampled import make_law
from hil.figures.plot import COLOURS, Plot, save, tuned
from plant.dynamics import Simulator
from synthesis.check.paper.network import covered_loads
from synthesis.paper.hostile import Adversary, BarrierSets, Flags, play
from synthesis.problem import NoCertificate, Problem
from synthesis.sampled import for_study
from synthesis.work import Work

PERIODS_S = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05)
GAMMAS = (100.0, 1.0, 0.1)

_RUNS, _MOST_PERIODS, _LONGEST_S = 200, 400, 4.0


@dataclass(frozen=True)
class Trial:
    problem: Problem
    data: Mapping[str, Any]
    """Of a `paper` certificate. Every filter's runs start within its sets."""
    gamma: float | None
    """None stands for the `sampled` filter."""
    period: float
    """The delay is one period too."""


def shares(trial: Trial) -> tuple[float, float]:
    """Of the runs: those that left the filter's set, and those that broke a limit. NaN with no certificate.

    The set of `sampled` is the limits on voltage and frequency.
    """
    problem = replace(
        trial.problem, link=replace(trial.problem.link, period=trial.period, delay=trial.period)
    )
    sets = BarrierSets(problem.grid, tuned(trial.data, trial.gamma or 0.0))
    try:
        laws = sets.laws if trial.gamma is not None else _sampled_laws(problem)
    except NoCertificate:
        return np.nan, np.nan
    plant, rng = Simulator(problem.grid, _RUNS), np.random.default_rng(0)
    adversary = Adversary(plant, covered_loads(problem, trial.data["load_share"]), trial.period, seed=0)
    sets.place(plant, 1 - rng.permutation(np.geomspace(1e-4, 1, _RUNS)), rng)
    left, broke = np.zeros((2, _RUNS), bool)

    def observe(now: Simulator) -> None:
        states, current = _beyond_limits(problem, now)
        left[:] |= states if trial.gamma is None else sets.left(now)
        broke[:] |= states | current

    periods = min(_MOST_PERIODS, round(_LONGEST_S / trial.period))
    for _ in islice(play(plant, laws, adversary, trial.period, trial.period, observe), periods):
        if broke.all() and left.all():
            break
    return float(left.mean()), float(broke.mean())


def against_period(
    problem: Problem, data: Mapping[str, Any], folder: Path, work: Work, periods: Sequence[float] = PERIODS_S
) -> Plot:
    trials = [Trial(problem, data, gamma, period) for gamma in (*GAMMAS, None) for period in periods]
    results = []
    for result in work.map(shares, trials):
        results.append(result)
        work.progress("hostile runs at each period", len(results), len(trials))
    names = [*(f"paper at γ = {gamma:g}" for gamma in GAMMAS), "sampled"]
    curves = dict(zip(names, np.reshape(results, (len(names), len(periods), 2)), strict=True))
    findings = []
    for name, curve in curves.items():
        held = int(np.cumprod(curve[:, 0] == 0).sum())
        findings.append(f"{name} up to {1000 * periods[held - 1]:g} ms" if held else f"{name} at no period")
    return Plot(
        save(_figure(problem, periods, curves), folder / "7-left-by-period.png"),
        "Nothing: its guarantee is for continuous time.",
        f"None of {_RUNS} hostile runs left the set for {'; '.join(findings)}.",
    )


def _figure(problem: Problem, periods: Sequence[float], curves: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure((9.0, 4.6), layout="constrained")
    figure.suptitle(f"Hostile runs on {problem.name}, with its own limits and set-point range")
    panels = figure.subplots(1, 2, sharey=True)
    for column, title in enumerate(
        ("Left the filter's set", "Broke a limit on voltage, frequency or current")
    ):
        axes = panels[column]
        for (name, curve), colour, marker in zip(curves.items(), COLOURS, "os^x", strict=True):
            axes.plot(1000 * np.array(periods), curve[:, column], marker=marker, color=colour, label=name)
        axes.axvline(1000 * problem.link.period, color="0.4", linestyle=":", label="the bench's period")
        axes.set(title=title, xscale="log", xlabel="period, with as much delay (ms)", ylim=(-0.04, 1.04))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(alpha=0.25)
    panels[0].set_ylabel(f"share of {_RUNS} runs")
    return figure


def _sampled_laws(problem: Problem) -> Mapping[int, Law]:
    """The barriers hold the set whatever the guard does, so this plot does not wait for the guard's trial."""
    data = for_study(problem)
    return {index: make_law(data, unit.name, ARRAYS) for index, unit in enumerate(problem.grid.inverters)}


def _beyond_limits(problem: Problem, plant: Simulator) -> tuple[Flags, Flags]:
    """The runs that are beyond a limit on voltage or frequency, and those beyond one on current."""
    limits, ratings = problem.limits, np.array([[unit.rating] for unit in problem.grid.inverters])
    states = (plant.v != plant.v.clip(*limits.voltage)) | (plant.omega != plant.omega.clip(*limits.omega))
    current = np.abs(plant.power) > limits.current * ratings * plant.v
    return np.asarray(states.any(axis=0)), np.asarray(current.any(axis=0))
