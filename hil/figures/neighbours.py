"""The paper's last three plots: one inverter in time, among neighbours drawn at random from their sets."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from filter import Measurement
from hil.figures.plot import COLOURS, LIMIT, Plot, Study, save, tuned
from plant.dynamics import Simulator
from plant.network import Real
from synthesis.paper.hostile import BarrierSets

BETA, GAMMA = 1.0, 100.0

_RUNS, _DRAWN = 100, 20
_STEP_S, _HOLD_STEPS, _HOLDS = 5e-4, 1000, 6
_TIMES = _STEP_S * np.arange(_HOLDS * _HOLD_STEPS)


@dataclass(frozen=True)
class Traces:
    """Each has steps along its first axis and runs along its last."""

    v: Real
    depth: Real
    """Above 1 is outside the set."""
    lowest: Real
    highest: Real
    applied: Real
    """These three have up and uq along the middle axis."""


def simulate(study: Study, filtered: bool) -> Traces:
    """The neighbours' states are drawn afresh for each hold, and stand still during it."""
    grid, rng, runs = study.problem.grid, np.random.default_rng(0), _RUNS
    plant, sets = Simulator(grid, runs), BarrierSets(grid, tuned(study.data, GAMMA, BETA))
    own, nominal, state = grid.index(study.inverter), np.array(study.entry["nominal"])[:, None], plant.state
    command, rows = np.zeros((2, runs)), []
    for step in range(len(_TIMES)):
        if step % _HOLD_STEPS == 0:
            for index in sorted(sets.laws.keys() - {own} if step else sets.laws):
                state[:, index] = sets.draw(index, np.cbrt(rng.random(runs)), rng)
        angle, omega, v = state[:, own].copy()
        bounds = sets.laws[own].bounds(Measurement(v, omega, 0.0, 0.0, angle))
        lowest, highest = np.array(bounds[0:4:2]) - nominal, np.array(bounds[1:4:2]) - nominal
        applied = np.clip(command, lowest, highest) if filtered else command
        plant.p_set[own], plant.q_set[own] = nominal + applied
        rows.append((v, sets.depth(own, state[:, own]), lowest, highest, applied))
        state[:, own] += _STEP_S * plant.derivative(state)[:, own]
    return Traces(*map(np.array, zip(*rows, strict=True)))


def draw(study: Study, unfiltered: Traces, filtered: Traces, folder: Path) -> list[Plot]:
    # The same runs in plots 4 and 5: those that go furthest towards a voltage limit with no filter.
    shown = np.argsort(_voltage_margin(study, unfiltered))[:_DRAWN]
    tuning = f"filtered at (β, γ) = ({BETA:g}, {GAMMA:g})"
    changed_p, changed_q = (filtered.applied != 0).mean(axis=(0, 2))
    runs_q = filtered.applied[:, 1].any(axis=0).sum()
    return [
        Plot(
            _states(study, unfiltered, shown, "with no filter", folder / "4-voltage-unfiltered.png"),
            "With no filter and uq = 0, the voltage breaks its limits.",
            _finding(study, unfiltered),
        ),
        Plot(
            _states(study, filtered, shown, tuning, folder / "5-voltage-filtered.png"),
            "With the filter, the voltage stays within its limits.",
            _finding(study, filtered),
        ),
        Plot(
            _set_points(study, filtered, tuning, folder / "6-set-points-filtered.png"),
            "The filter changes uq where zero falls outside its bounds.",
            f"With zero dispatched, it changed uq in {runs_q} of {_RUNS} runs, for {changed_q:.1%} of the "
            f"time. It changed up for {changed_p:.1%}.",
        ),
    ]


def _voltage_margin(study: Study, traces: Traces) -> Real:
    """For each run; negative if it broke a limit."""
    low, high = study.problem.limits.voltage
    margin: Real = np.minimum(traces.v - low, high - traces.v).min(axis=0)
    return margin


def _finding(study: Study, traces: Traces) -> str:
    left, broke = (traces.depth.max(axis=0) > 1).sum(), (_voltage_margin(study, traces) < 0).sum()
    return f"At uq = 0, {left} of {_RUNS} runs left the set and {broke} broke a voltage limit."


def _panels(title: str, labels: list[str]) -> tuple[Figure, list[Axes]]:
    figure = Figure((7.0, 6.4), layout="constrained")
    figure.suptitle(title)
    panels = list(figure.subplots(len(labels), sharex=True))
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
        axes.grid(alpha=0.25)
    panels[-1].set_xlabel("time (s)")
    return figure, panels


def _states(study: Study, traces: Traces, shown: NDArray[np.intp], how: str, path: Path) -> str:
    labels = ["voltage (pu)", "(B − c)/(1 − c)\nnegative outside the set"]
    figure, (upper, lower) = _panels(f"{study.inverter} among random neighbours, {how}", labels)
    for axes, values in ((upper, traces.v), (lower, 1 - traces.depth)):
        lines = axes.plot(_TIMES, values[:, shown], color=COLOURS[0], linewidth=0.7, alpha=0.7)
        lines[0].set_label(f"$u^q = 0$: of {_RUNS} runs, the {_DRAWN} that are worst with no filter")
    low, high = study.problem.limits.voltage
    for axes, limit, label in ((upper, low, "limits"), (upper, high, None), (lower, 0.0, None)):
        axes.axhline(limit, color=LIMIT, linestyle="--", linewidth=1, label=label)
    lower.set_ylim(-2, 1.1)
    return save(figure, path)


def _set_points(study: Study, traces: Traces, how: str, path: Path) -> str:
    figure, panels = _panels(f"Set-points of {study.inverter}, {how}", ["$u^p$ (pu)", "$u^q$ (pu)"])
    run = int(np.abs(traces.applied[:, 1]).sum(axis=0).argmax())
    for channel, axes in enumerate(panels):
        low, high, applied = (
            each[:, channel, run] for each in (traces.lowest, traces.highest, traces.applied)
        )
        axes.fill_between(
            _TIMES, low, high, color=COLOURS[0], alpha=0.2, label=r"safe: $u^\alpha$ to $u^\theta$"
        )
        axes.axhline(0.0, color="black", linestyle=":", linewidth=1, label="dispatched")
        axes.plot(_TIMES, applied, color=LIMIT, linewidth=1.2, label="applied")
    panels[0].set_title("Zero dispatched: the run in which the filter changes $u^q$ most", fontsize="medium")
    return save(figure, path)
