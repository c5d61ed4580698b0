"""The paper's first three plots: the bounds on uq as functions of the state."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from filter import ARRAYS, LawStatus, Measurement
from filter.paper import make_law
from hil.figures.plot import COLOURS, LIMIT, Plot, Study, canvas, save, tuned
from plant.network import Real

_BETAS = (4.0, 2.0, 1.0, 0.5)
_GAMMAS = (100.0, 10.0, 1.0, 0.0)
_VOLTAGE, _UQ = "voltage deviation (pu)", "reactive set-point deviation $u^q$ (pu)"


def safe_uq(study: Study, beta: float, gamma: float, omega: Real | float, v: Real) -> tuple[Real, Real]:
    """The lowest and highest uq at these deviations from the operating point; NaN outside the set."""
    law = make_law(tuned(study.data, gamma, beta), study.inverter, ARRAYS)
    (angle_0, omega_0, v_0), (_, q_0) = study.entry["centre"], study.entry["nominal"]
    bounds = law.bounds(Measurement(v_0 + v, omega_0 + omega, 0.0, 0.0, angle_0))
    outside = (bounds.status & LawStatus.OUTSIDE) != 0
    return np.where(outside, np.nan, bounds.q_min - q_0), np.where(outside, np.nan, bounds.q_max - q_0)


def against_beta(study: Study, folder: Path) -> Plot:
    figure, axes = canvas(f"Safe $u^q$ of {study.inverter} for several β, at γ = 0", _VOLTAGE, _UQ)
    _bands(axes, study, {f"β = {beta:g}": (beta, 0.0) for beta in _BETAS})
    low, high = safe_uq(study, max(_BETAS), 0.0, 0.0, np.zeros(1))
    return Plot(
        save(figure, folder / "1-bounds-by-beta.png"),
        "At γ = 0 the bounds are a sector, which widens with β.",
        f"At the operating point the interval is {(high - low).item():.2g} pu wide for every β, "
        f"at uq = {low.item():.2f} pu.",
    )


def against_gamma(study: Study, folder: Path) -> Plot:
    figure, axes = canvas(f"Safe $u^q$ of {study.inverter} for several γ, at β = 1", _VOLTAGE, _UQ)
    _bands(axes, study, {f"γ = {gamma:g}": (1.0, gamma) for gamma in _GAMMAS})
    widths = (np.ptp(safe_uq(study, 1.0, gamma, 0.0, np.array([0.1]))) for gamma in reversed(_GAMMAS))
    return Plot(
        save(figure, folder / "2-bounds-by-gamma.png"),
        "γ opens the sector inside the set, without limit at the centre and not at all on the boundary.",
        f"At 0.1 pu above the operating point the interval is {', '.join(f'{each:.1f}' for each in widths)} "
        f"pu wide for γ = {_listed(_GAMMAS)}.",
    )


def where_zero_is_safe(study: Study, folder: Path) -> Plot:
    title = f"Where $u^q = 0$ is safe for {study.inverter}, at β = 1 and its resting angle"
    figure, axes = canvas(title, _VOLTAGE, "frequency deviation (Hz)")
    v, omega = np.meshgrid(_voltages(study), np.linspace(-1, 1, 500) * study.entry["scale"][1])
    shares = []
    for gamma, colour in zip(_GAMMAS, COLOURS, strict=True):
        low, high = safe_uq(study, 1.0, gamma, omega, v)
        safe, inside = (low <= 0) & (high >= 0), ~np.isnan(low)
        axes.contourf(v, omega / math.tau, safe, [0.5, 1.5], colors=[colour])
        axes.fill([], [], color=colour, label=f"γ = {gamma:g}")
        shares.append(safe.sum() / inside.sum())
    axes.contour(v, omega / math.tau, inside, [0.5], colors="black", linewidths=1)
    axes.plot([], [], color="black", linewidth=1, label="boundary of the set")
    _voltage_limits(axes, study)
    return Plot(
        save(figure, folder / "3-where-zero-is-safe.png"),
        "The states at which uq = 0 is safe grow with γ.",
        f"uq = 0 is safe on {', '.join(f'{each:.0%}' for each in reversed(shares))} of this slice of the set "
        f"for γ = {_listed(_GAMMAS)}.",
    )


def _bands(axes: Axes, study: Study, settings: dict[str, tuple[float, float]]) -> None:
    v = _voltages(study)
    for (label, (beta, gamma)), colour in zip(settings.items(), COLOURS, strict=True):
        axes.fill_between(v, *safe_uq(study, beta, gamma, 0.0, v), color=colour, label=label, linewidth=0)
    axes.plot(v, safe_uq(study, 0.0, 0.0, 0.0, v)[0], color="black", linewidth=1.2, label="policy $u^*$")
    _voltage_limits(axes, study)


def _voltages(study: Study) -> Real:
    low, high = np.array(study.problem.limits.voltage) - study.entry["centre"][2]
    return np.linspace(low - 0.02, high + 0.02, 1200)


def _voltage_limits(axes: Axes, study: Study) -> None:
    axes.set_xlim(*_voltages(study)[[0, -1]])
    for limit, label in zip(study.problem.limits.voltage, ("voltage limits", None), strict=True):
        axes.axvline(limit - study.entry["centre"][2], color=LIMIT, linestyle="--", linewidth=1, label=label)


def _listed(gammas: tuple[float, ...]) -> str:
    return ", ".join(f"{gamma:g}" for gamma in reversed(gammas))
