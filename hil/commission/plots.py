"""Lays out the plots of one channel's steps, for record.html to draw as SVG."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from plant.network import Real

_WIDTH, _HEIGHT = 360, 150
"""Of the area inside the axes, as in record.html."""
_MOST_POINTS = 900


class Trace(NamedTuple):
    name: str
    """Its class in record.css, and its word in the legend."""
    path: str


class Plot(NamedTuple):
    title: str
    traces: list[Trace]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    """Each tick's place and label."""


def step_plots(axis: str, steps: Mapping[str, Any]) -> list[Plot]:
    """All steps, the largest one enlarged, and the power beside its set-point."""
    time, written, levels = (np.array(steps[key]) for key in ("time_s", "step_time_s", "set_point"))
    states = {name: (time, np.array(steps[name])) for name in ("measured", "fitted") if steps[name]}
    ends = np.append(written[1:], time[-1])
    largest = 1 + int(np.abs(np.diff(levels)).argmax())
    zoom = written[largest] - 0.1 * (ends[largest] - written[largest]), ends[largest]
    powers = {
        "measured": (time, np.array(steps["power"])),
        "set-point": (np.column_stack([written, ends]).ravel(), np.repeat(levels, 2)),
    }
    state = f"{'Frequency' if axis == 'P' else 'Voltage'} in {steps['unit']}"
    return [
        _plot(f"{state}, all steps of {axis}", states, (0.0, time[-1])),
        _plot(f"{state}, the step at {written[largest]:.2f} s", states, zoom),
        _plot(f"{axis} in {steps['power_unit']}", powers, (0.0, time[-1])),
    ]


def _plot(title: str, series: Mapping[str, tuple[Real, Real]], span: tuple[float, float]) -> Plot:
    shown = {}
    for name, (x, y) in series.items():
        inside = np.flatnonzero((x >= span[0]) & (x <= span[1]))
        kept = inside[:: 1 + len(inside) // _MOST_POINTS]
        shown[name] = x[kept], y[kept]
    values = np.concatenate([y for _, y in shown.values()])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    margin = 0.06 * (high - low) or 0.01
    rise = low - margin, high + margin

    def across(x: Real) -> Real:
        return np.asarray(np.interp(x, span, (0, _WIDTH)))

    def down(y: Real) -> Real:
        return np.asarray(np.interp(y, rise, (_HEIGHT, 0)))

    traces = []
    for name, (x, y) in shown.items():
        # A reading is a dot: a line of no length, with round ends.
        form = "M{:.1f} {:.1f}h0" if name == "measured" else "L{:.1f} {:.1f}"
        path = "".join(map(form.format, across(x), down(y)))
        traces.append(Trace(name, path and f"M{path[1:]}"))
    x_ticks, y_ticks = _ticks(*span), _ticks(*rise)
    return Plot(
        title,
        traces,
        [(round(at, 1), f"{x:.6g} s") for at, x in zip(across(x_ticks), x_ticks, strict=True)],
        [(round(at, 1), f"{y:.6g}") for at, y in zip(down(y_ticks), y_ticks, strict=True)],
    )


def _ticks(low: float, high: float) -> Real:
    from matplotlib.ticker import MaxNLocator

    ticks = np.round(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high), 9) + 0.0
    return np.asarray(ticks[(ticks >= low) & (ticks <= high)])
