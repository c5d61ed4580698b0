"""Repeats the trials of a `screened` certificate. They are simulations, and prove nothing.

The certificate holds what `ramp`'s does, and `settle_s`. It has no margin, so no file can lower that.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from synthesis.check import ramp
from synthesis.check.proof import FalseCertificate, Proof
from synthesis.check.screened.judge import SimulationJudge, plant_of
from synthesis.problem import Problem


def check(problem: Problem, data: Mapping[str, Any]) -> Proof:
    return ramp.proof(problem, grant_judge(problem, data).prove(ramp.boxes(problem, data)))


def grant_judge(problem: Problem, data: Mapping[str, Any]) -> SimulationJudge:
    ramp.at_nominal(problem)  # Refuses a load or source that starts outside its range.
    moves, memory = ramp.rate_limit(problem, data), plant_of(problem).responses[0].memory
    for key, seconds in (("wait_s", moves.wait), ("settle_s", ramp.positive(data, "settle_s"))):
        if seconds < memory:
            raise FalseCertificate(
                f'"{key}" lets the grid settle for {seconds:g} s, and it needs {memory:.3g} s'
            )
    return SimulationJudge(problem, np.array(moves.step), np.array(moves.rate))
