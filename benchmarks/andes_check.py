"""A load step on the four-inverter bench, beside ANDES with its REGF1 inverter model.

ANDES is under the GPL and is no dependency of ours. Install it in an environment of its own, and run
`python -m benchmarks.andes_check` there from the checkout. The exit status is 1 if the two disagree.
"""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from plant.dynamics import Simulator
from plant.grid import Grid, Load
from plant.network import Real
from plant.powerflow import complete_set_points

_STEP = Load(3, 0.2 + 0.1j)
_STEP_AT_S = 0.5
_INNER_LOOPS_S = 0.2
"""REGF1 has voltage and current loops, which our model takes as instant. They are given this long."""
_TERMINAL = 1000
"""Added to an inverter's position to number the bus of its terminal."""
_SYSTEM_MVA = 100
_UNITS = {"frequency": "rad/s", "voltage": "pu", "P": "pu", "Q": "pu"}
_AGREEMENT = 0.05
"""The largest difference that counts as agreement, as a share of how far the step moves a quantity."""


def measure(quick: bool) -> list[Row]:
    problem = load_bench(BENCHES / "four-inverter.toml").problem
    names = [unit.name for unit in problem.grid.inverters]
    # ANDES starts from a power flow at nominal frequency, with each terminal at its reference voltage.
    grid = complete_set_points(problem.grid, names, names)
    times, theirs = _in_andes(grid, problem.nominal_hz, 2.0 if quick else 5.0)
    ours = _in_plant(grid, times)
    compared = times > _STEP_AT_S + _INNER_LOOPS_S
    rows = []
    for (name, unit), one, other in zip(_UNITS.items(), ours, theirs, strict=True):
        difference, moved = np.abs(one - other)[compared].max(), np.abs(other - other[0])[compared].max()
        what = f"Load step, {name}: largest difference from ANDES REGF1"
        met, target = bool(difference < _AGREEMENT * moved), f"under {_AGREEMENT:.0%} of that"
        rows.append(Row(what, f"{difference:.1e} {unit}", f"it moves by {moved:.2g}", target, met))
    return rows


def _in_plant(grid: Grid, times: Real) -> Real:
    """ω, v, P and Q, each by time and inverter."""
    plant, samples = Simulator(grid), []
    old = next(load for load in grid.loads if load.bus == _STEP.bus)
    for time in times:
        if time > _STEP_AT_S and plant.grid is grid:
            plant.advance(_STEP_AT_S)
            plant.set_grid(grid.with_load(replace(old, power=old.power + _STEP.power)))
        plant.advance(time)
        samples.append([plant.omega, plant.v, plant.power.real, plant.power.imag])
    return np.array(samples).swapaxes(0, 1)


def _in_andes(grid: Grid, nominal_hz: float, duration_s: float) -> tuple[Real, Real]:
    system = import_module("andes").System(default_config=True, no_output=True)
    _add_network(system, grid)
    _add_inverters(system, grid, nominal_hz)
    system.add("PQ", idx="step", bus=_STEP.bus, p0=0.0, q0=0.0)
    for name, amount in (("Ppf", _STEP.power.real), ("Qpf", _STEP.power.imag)):
        system.add("Alter", model="PQ", dev="step", src=name, method="=", amount=amount, t=_STEP_AT_S)
    loads = system.PQ.config
    loads.p2p, loads.q2q, loads.p2z, loads.q2z = 1, 1, 0, 0
    system.setup()
    system.PFlow.config.tol = 1e-11
    settings = system.TDS.config
    settings.tf, settings.tstep, settings.tol, settings.no_tqdm = duration_s, 0.002, 1e-8, 1
    if not (system.PFlow.run() and system.TDS.run()):
        raise RuntimeError("ANDES did not finish its simulation")
    series, model = system.dae.ts, system.REGF1
    values = [getattr(series, x.v_code)[:, x.a] for x in (model.dw_y, model.v, model.Pe, model.Qe)]
    return np.array(series.t), np.array(values)


def _add_network(system: Any, grid: Grid) -> None:
    branches = [(line.start, line.end, line.impedance) for line in grid.lines]
    branches += [(_TERMINAL + index, unit.bus, unit.coupling) for index, unit in enumerate(grid.inverters)]
    for bus in sorted({bus for branch in branches for bus in branch[:2]}):
        system.add("Bus", idx=bus)
    for start, end, impedance in branches:
        system.add("Line", bus1=start, bus2=end, r=impedance.real, x=impedance.imag, Sn=_SYSTEM_MVA)
    for load in grid.loads:
        system.add("PQ", bus=load.bus, p0=load.power.real, q0=load.power.imag)


def _add_inverters(system: Any, grid: Grid, nominal_hz: float) -> None:
    no_limiters = {"KPplim": 0, "KIplim": 0, "KPqlim": 0, "KIqlim": 0}
    for index, unit in enumerate(grid.inverters):
        place = {"bus": _TERMINAL + index, "Sn": _SYSTEM_MVA}
        system.add("PV" if index else "Slack", idx=unit.name, p0=unit.p_set, v0=unit.v0, **place)
        droop = {"wdrp": unit.droop_p / (math.tau * nominal_hz), "Qdrp": unit.droop_q, "Tr": unit.tau}
        system.add("REGF1", gen=unit.name, fn=nominal_hz, KPv=10, KIv=300, **place, **droop, **no_limiters)


if __name__ == "__main__":
    results = measure(quick=False)
    for row in results:
        print(f"{row.what}: {row.measured} ({row.baseline}; {row.target}: {'met' if row.met else 'NOT met'})")
    sys.exit(not all(row.met for row in results))
