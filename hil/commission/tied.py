"""What steps of P show where a source holds the frequency.

At rest P = Pset − ω/λ, and ω is the source's. So a step shows in P alone, and λ only if ω is off nominal. The
short swing of frequency on the way is not used: its size depends on where and how the device measures it.
"""

from __future__ import annotations

import math

import numpy as np

from hil.commission.findings import InverterFindings
from hil.commission.fit import ChannelData, Estimate
from hil.commission.law import unused, wrong_strength
from hil.commission.recording import StepRecording
from hil.commission.settled import at_rest, followed, settles
from plant.grid import Grid, Inverter
from synthesis.problem import Problem

_ADVISED_SHIFT = 0.3
"""Of rating: how far an offset of the source's frequency should move P."""
_STILL, _RISEN = 0.05, 0.2
"""Shares of the way that P goes in a step."""
_HELD = 0.05
"""A frequency that is held moves by less than this share of what a lone inverter's would."""
_ALL, _CLEARLY_LESS = 0.98, 0.9
"""Shares of a step."""


def is_tied(grid: Grid, unit: Inverter) -> bool:
    return any(source.connected and source.bus in _island(grid, unit) for source in grid.sources)


def seems_tied(grid: Grid, unit: Inverter, channel: ChannelData) -> bool:
    """Whether P took the whole of each step, where the bench's other inverters would have left it less."""
    island = _island(grid, unit)
    stiffness = sum(1 / each.droop_p for each in grid.inverters if each.connected and each.bus in island)
    if channel.converted or 1 - 1 / unit.droop_p / stiffness > _CLEARLY_LESS or not settles(channel):
        return False
    return abs(followed(channel.own)[0].value - 1) < 1 - _ALL


def judge_tied(found: InverterFindings, problem: Problem, unit: Inverter, steps: StepRecording) -> None:
    """After the voltage channel, which has given the law, τ and its own delay."""
    share, slope = followed(steps)
    if slope.value - slope.uncertainty > _HELD * unit.droop_p:
        found.problems.append(
            "droop_p cannot be identified: frequency moved with the steps, so no source holds it, though the "
            "bench has one connected. Close its breaker, or give it connected = false"
        )
        return
    if found.takes_vf and share.value > 2 * share.uncertainty:
        # The frequency was computed with the bench's gain, and P answers it with the inverter's.
        gain = unit.droop_p / share.value
        found.droop_p = found.accept("droop_p", Estimate(gain, gain * share.uncertainty / share.value))
    elif found.takes_vf or wrong_strength(share):
        found.problems.append(
            f"{unused('P')}: P moved by {share.value:.2f} times each step, though a source holds the "
            "frequency"
        )
        return
    else:
        _gain_from_offset(found, problem, unit, steps)
    found.notes.append(
        "a source holds the frequency, so set_point and tau_s are those of the Q channel; that P has the "
        "same is not confirmed"
    )
    if found.delay_s and (onset := _onset(steps)) and onset.value - onset.uncertainty > sum(found.delay_s):
        found.delay_s, found.longest_delay_s = onset, max(onset.value, found.longest_delay_s or 0.0)


def _island(grid: Grid, unit: Inverter) -> set[int]:
    return next(island for island in grid.islands() if unit.bus in island)


def _gain_from_offset(
    found: InverterFindings, problem: Problem, unit: Inverter, steps: StepRecording
) -> None:
    """λ = ω / (Pset − P). Offsets of the sensors do not cancel here, so the bench's tolerances count."""
    level, omega, p = at_rest(steps, "P")[:, :3].T
    tolerance, gaps = problem.tolerance, unit.p_set + level - p
    slip, gap = float(omega.mean()), float(gaps.mean())
    gap_error = (tolerance.power + tolerance.set_point) * unit.rating
    gap_error += 2 * float(gaps.std(ddof=1)) / math.sqrt(len(gaps))
    # The side on which it gives less, unless that is little already.
    hertz = math.copysign(_ADVISED_SHIFT, unit.p_set) * unit.rating * unit.droop_p / math.tau
    cure = (
        f"Run the source at about {problem.nominal_hz + hertz:.2f} Hz, and give that as its frequency_hz; or "
        "commission the bench as an island, with the source's connected = false"
    )
    if abs(slip) < 2 * tolerance.omega or abs(gap) < 2 * gap_error:
        found.problems.append(
            "droop_p cannot be identified: a source holds the frequency, so a step shows in P alone. P does "
            f"follow its set-point. {cure}"
        )
    elif slip * gap < 0:
        found.problems.append(f"{unused('P')}: P is on the wrong side of it for the source's frequency")
    else:
        low = (abs(slip) - tolerance.omega) / (abs(gap) + gap_error)
        high = (abs(slip) + tolerance.omega) / (abs(gap) - gap_error)
        further = "Set the source further from nominal, or lower tolerance.frequency_hz if the meter allows"
        found.droop_p = found.accept("droop_p", Estimate((high + low) / 2, (high - low) / 2), cure=further)


def _onset(steps: StepRecording) -> Estimate | None:
    """When P began to move. It rises at first as t if the set-point is direct, and as t² if not."""
    ends, spans = np.append(steps.step_time[1:], np.inf), []
    for began, end in zip(steps.step_time, ends, strict=True):
        first, last = np.searchsorted(steps.time, (began, end), side="right")
        time, moved = steps.time[first - 1 : last] - began, steps.p[first - 1 : last] - steps.p[first - 1]
        if first == 0 or len(time) < 3 or not moved[-1]:
            continue
        risen = int(np.argmax(moved / moved[-1] > _RISEN))
        still = int(np.flatnonzero(moved[:risen] / moved[-1] <= _STILL)[-1])
        spans.append((max(2 * time[still] - time[risen], 0.0), time[still + 1]))
    if not spans:
        return None
    early, late = np.median(spans, axis=0)
    return Estimate(float(late + early) / 2, float(late - early) / 2)
