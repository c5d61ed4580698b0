"""What a `sampled` certificate says, in sentences."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from filter import Claims
from plant.grid import KNEE
from synthesis.check import Proof
from synthesis.problem import Problem


def claims(problem: Problem, data: Mapping[str, Any], proof: Proof) -> Claims:
    delay, spread = data["delay"], data["spread"]
    limits, link, error = problem.limits, problem.link, problem.tolerance
    low, high = (problem.nominal_hz + omega / math.tau for omega in limits.omega)
    proven = [
        f"Every inverter's voltage stays within {limits.voltage[0]:g} to {limits.voltage[1]:g} pu and its "
        f"frequency within {low:g} to {high:g} Hz, between samples too, whatever is commanded.",
        "The bounds are never empty, and lie within the set-point range.",
    ]
    assumes = [
        f"Every current stays within {limits.current:g} times its inverter's rating.",
        f"Ticks are due every {link.period:g} s. A tick's measurement is no older than its due time, its "
        f"set-point is in force at most {delay:g} s after that time, and writes take effect in order. "
        f"That leaves {delay - link.delay:g} s for a late tick.",
        f"Measurements are within {error.voltage:g} pu, and {error.omega / math.tau:.3g} Hz, of the truth; "
        f"set-points within {100 * error.set_point:g}% of rating.",
        f"The inverters follow the droop model, with gains within {100 * error.droop:g}% and time constants "
        f"within {100 * error.tau:g}% of the bench's. The network is the bench's, and is not switched.",
        "The run starts at the computed droop equilibrium, with the nominal set-points in force.",
    ]
    if problem.grid.loads:
        wider = (
            f", or its P and Q within {100 * spread:g}% of its apparent power of nominal" if spread else ""
        )
        assumes.append(
            f"Each load stays within its declared range{wider}. Below {KNEE:g} pu, constant power "
            "becomes constant impedance."
        )
    if link.survive_agent_loss:
        proven.append(f"That also holds for the {link.revert:g} s that a dead agent's last set-point stays.")
        assumes.append("No device has reverted: nothing is proven once one runs without its agent.")
    else:
        assumes.append(
            f"Every agent lives. A dead agent's last set-point stays for {link.revert:g} s, of which "
            f"nothing is proven beyond {link.period + delay:g} s after its last tick."
        )
    guarded = (
        "Current, and all limits after a lost reading or a revert. The overload guard holds commands back "
        "towards the nominal set-point. The checker does not vouch for its numbers: they are only tried in "
        "simulation, with the declared loads."
    )
    return Claims(tuple(proven), (guarded,), tuple(assumes))
