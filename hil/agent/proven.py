"""Holds a measurement against the ranges that the proof gives.

While the proof's premises hold the state cannot leave them, so a state outside shows that one does not.
"""

from __future__ import annotations

import math

from filter import Measurement
from hil.agent.limits import current_error
from hil.agent.setup import AgentSetup
from synthesis.check.proof import StateRange


def outside_proof(setup: AgentSetup, measured: Measurement, current: float) -> str | None:
    return outside_range(setup, setup.proven, measured, current)


def outside_range(
    setup: AgentSetup, proven: StateRange | None, measured: Measurement, current: float
) -> str | None:
    """Says what is outside by more than the bench's tolerance. None if the proof gives no ranges."""
    bench = setup.bench
    if proven is None or not setup.inverter.connected:
        return None
    tolerance = bench.problem.tolerance
    low, high = proven.voltage
    if not low - tolerance.voltage <= measured.v <= high + tolerance.voltage:
        return _outside(setup, "voltage", measured.v, f"{low:.3f} to {high:.3f}", "pu")
    low, high = proven.omega
    if not low - tolerance.omega <= measured.omega <= high + tolerance.omega:
        band = f"{bench.hertz(low):.3f} to {bench.hertz(high):.3f}"
        return _outside(setup, "frequency", bench.hertz(measured.omega), band, "Hz")
    if math.isnan(current) or current > proven.current + current_error(bench, current, measured.v):
        return _outside(setup, "current", current, f"0 to {proven.current:.3f}", "pu")
    return None


def _outside(setup: AgentSetup, quantity: str, value: float, band: str, unit: str) -> str:
    basis = setup.certified.kind.evidence.noun if setup.certified else "the proof"
    return f"its {quantity} is {value:.3f} {unit}, outside the {band} {unit} that {basis} gives"
