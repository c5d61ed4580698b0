"""One inverter's P-Q plane: its bounds, commands and path over a whole run, in a fixed space."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

COLUMNS = (
    *("p_pu", "q_pu", "p_applied_pu", "q_applied_pu", "p_requested_pu", "q_requested_pu"),
    *("p_min_pu", "q_min_pu", "p_max_pu", "q_max_pu"),
)
SIDE = 200
"""The side of the drawn square, in pixels."""
_FINEST_PU = 2.0**-14
_FARTHEST_PU = 1e9

Rows = NDArray[np.float64]


class ThinnedRows:
    """Keeps one row of coordinates for each cell of a grid. With too many rows, the cells are made larger."""

    def __init__(self, columns: int, most: int) -> None:
        self.rows: Rows = np.empty((0, columns))
        self._most, self._step = most, _FINEST_PU

    def add(self, rows: Rows) -> None:
        rows = rows[~np.isnan(rows).any(axis=1)].clip(-_FARTHEST_PU, _FARTHEST_PU)
        fresh = np.ones(len(rows), bool)
        fresh[1:] = np.diff(np.round(rows / self._step), axis=0).any(axis=1)
        rows = np.concatenate([self.rows, rows[fresh]])
        # Each cell keeps a row as it came, so that rounding never adds up.
        while len(kept := _distinct(np.round(rows / self._step))) > self._most:
            self._step *= 2
        self.rows = rows[kept]


def _distinct(rows: Rows) -> NDArray[np.intp]:
    order = np.lexsort(rows.T)
    first = np.ones(len(rows), bool)
    first[1:] = np.diff(rows[order], axis=0).any(axis=1)
    return np.sort(order[first])


@dataclass(frozen=True)
class PlaneDrawing:
    """In pixels, with y downwards. Texts are the data of SVG paths."""

    bounds: str
    last_bounds: str
    measured: str
    written: str
    commands: list[list[float]]
    far_commands: list[list[float]]
    """Those outside the picture, moved to its edge."""
    end: list[float] | None
    origin: list[float]
    pixels_per_pu: float
    p_ticks: list[tuple[float, str]]
    q_ticks: list[tuple[float, str]]


class PQPlane:
    def __init__(self, most_shapes: int) -> None:
        self._measured, self._written = ThinnedRows(4, most_shapes), ThinnedRows(4, most_shapes)
        self._commands, self._bounds = ThinnedRows(2, most_shapes // 4), ThinnedRows(4, most_shapes // 2)
        self._last: Rows = np.full(len(COLUMNS), np.nan)
        self._end: Rows = np.empty((0, 2))
        self._last_bounds: Rows = np.empty((0, 4))

    def add(self, rows: Rows, commanded: NDArray[np.bool_]) -> None:
        """`rows` has the COLUMNS of successive samples, and `commanded` says in which a command stood."""
        before = np.vstack([self._last, rows[:-1]])
        before = np.where(np.isnan(before), rows, before)
        self._measured.add(np.hstack([before[:, 0:2], rows[:, 0:2]]))
        self._written.add(np.hstack([before[:, 2:4], rows[:, 2:4]]))
        self._commands.add(rows[commanded, 4:6])
        self._bounds.add(rows[:, 6:])
        self._last = rows[-1]
        self._end = _last_known(self._end, rows[:, 0:2])
        self._last_bounds = _last_known(self._last_bounds, rows[:, 6:])

    def picture(self) -> PlaneDrawing | None:
        """P and Q share a scale. None if nothing was read or written."""
        paths = self._measured.rows, self._written.rows, self._bounds.rows
        points = np.concatenate([rows.reshape(-1, 2) for rows in paths])
        if not len(points):
            return None
        low, high = points.min(axis=0), points.max(axis=0)
        margin = max(float((high - low).max()), 0.01)
        points = np.concatenate([points, self._commands.rows.clip(low - margin, high + margin)])
        low, high = points.min(axis=0), points.max(axis=0)
        span = 1.14 * max(float((high - low).max()), 0.01, 1e-3 * float(abs(points).max()))
        corner = (low + high - span) / 2

        def pixels(rows: Rows) -> Rows:
            share = (rows.reshape(-1, 2) - corner) / span
            return np.asarray((SIDE * (share * [1, -1] + [0, 1])).round(1).reshape(rows.shape))

        asked = pixels(self._commands.rows)
        inside = ((asked >= 0) & (asked <= SIDE)).all(axis=1)
        return PlaneDrawing(
            bounds=_boxes(pixels(self._bounds.rows)),
            last_bounds=_boxes(pixels(self._last_bounds)),
            measured=_segments(pixels(self._measured.rows)),
            written=_segments(pixels(self._written.rows)),
            commands=asked[inside].tolist(),
            far_commands=asked[~inside].clip(4, SIDE - 4).tolist(),
            end=pixels(self._end[0]).tolist() if len(self._end) else None,
            origin=pixels(np.zeros(2)).tolist(),
            pixels_per_pu=SIDE / span,
            p_ticks=_ticks(corner[0], span),
            q_ticks=[(SIDE - place, text) for place, text in _ticks(corner[1], span)],
        )


def _last_known(earlier: Rows, rows: Rows) -> Rows:
    return np.concatenate([earlier, rows[~np.isnan(rows).any(axis=1)]])[-1:].clip(-_FARTHEST_PU, _FARTHEST_PU)


def _segments(rows: Rows) -> str:
    parts, pen = [], None
    for x0, y0, x1, y1 in rows.tolist():
        parts.append(f"L{x1:g} {y1:g}" if pen == (x0, y0) else f"M{x0:g} {y0:g}L{x1:g} {y1:g}")
        pen = x1, y1
    return "".join(parts)


def _boxes(rows: Rows) -> str:
    return "".join(dict.fromkeys(f"M{x0:g} {y0:g}H{x1:g}V{y1:g}H{x0:g}Z" for x0, y0, x1, y1 in rows.tolist()))


def _ticks(low: float, span: float) -> list[tuple[float, str]]:
    decade = 10.0 ** math.floor(math.log10(span / 6))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= span / 6)
    values = [count * step for count in range(math.ceil(low / step), math.floor((low + span) / step) + 1)]
    return [(round(SIDE * (value - low) / span, 1), f"{value:.6g}".replace("-", "−")) for value in values]
