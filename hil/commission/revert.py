"""Judges a revert timer by what the inverter did when it ran out. Its registers are not asked."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hil.commission.findings import InverterFindings
from hil.commission.recording import Axis, StepRecording, noise_of
from hil.commission.response import DroopTerms
from plant.grid import Inverter

_SEEN = 0.4
"""This share of the step must have shown before the writes stopped."""
_LEFT = 0.3
"""At most this share of it may be left afterwards."""


@dataclass(frozen=True)
class RevertTrial:
    """A rest, a step of both set-points, and a silence."""

    recording: StepRecording
    sizes: dict[Axis, float]
    ends: tuple[float, float, float]
    """Of the three."""
    settled_s: float
    """For how long before each end the inverter was settled."""
    revert_s: float


def judge(found: InverterFindings, unit: Inverter, trial: RevertTrial) -> None:
    """`unit` stands in for values that were not identified. Only ratios count, so they may be rough."""
    stayed, unseen = [], []
    for axis, size in trial.sizes.items():
        (rest, stepped, after), error = _set_points(found, unit, trial, axis)
        if not (stepped - rest) * size > _SEEN * size**2:
            unseen.append(axis)
        elif abs(left := (after - rest) / (stepped - rest)) > _LEFT:
            if abs(after - rest) < _LEFT * abs(stepped - rest) + 2 * error:
                unseen.append(axis)  # Noise alone may have left that much.
                continue
            stayed.append(
                f"its {axis} set-point " + ("stayed" if abs(left - 1) < _LEFT else "went elsewhere")
            )
    if stayed:
        found.reverts = False
        found.problems.append(
            f"its revert timer does not restore the safe set-point: {trial.ends[2] - trial.ends[1]:.1f} s "
            f"after the last write, with revert_s = {trial.revert_s:g}, {' and '.join(stayed)}. A dead "
            "agent's last set-point would stay in force: do not arm a run until the device reverts"
        )
    elif unseen:
        found.problems.append(
            f"its revert timer could not be tried: the step of {' and '.join(unseen)} before it did not "
            "show clearly"
        )
    else:
        found.reverts = True


def _set_points(
    found: InverterFindings, unit: Inverter, trial: RevertTrial, axis: Axis
) -> tuple[list[float], float]:
    """What the droop law implies at each end, less a constant; and the standard error of a difference."""
    measured, stated = (found.droop_p, unit.droop_p) if axis == "P" else (found.droop_q, unit.droop_q)
    sign = -1 if axis == "Q" and found.var_flipped else 1
    response = DroopTerms(trial.recording, axis, own=False)
    reactance = found.internal_x_pu.value if found.internal_x_pu else unit.internal_x
    source = response.source(sign * reactance * (axis == "Q" and not found.fitted_with_loop))
    lagged = response.lagged(found.tau_s.value if found.tau_s else unit.tau)
    implied = source / (sign * (measured.value if measured else stated)) + lagged
    if found.takes_vf:  # Its step was not written in the sign of its readings.
        implied = sign * implied
    means, errors = [], []
    for end in trial.ends:
        first, last = np.searchsorted(response.time, [end - trial.settled_s, end], side="right")
        settled = implied[max(min(first, last - 1), 0) : max(last, 1)]
        means.append(float(settled.mean()))
        errors.append(noise_of(implied) / math.sqrt(len(settled)))
    return means, math.sqrt(2) * max(errors)
