"""A campaign's speed against one plain NumPy loop per run, and its memory when ten times as large.

The campaign is the whole command on four-inverter under `auto`, with its certificate already cached.
A second one, with `ramp` on the stiff `campus`, is held against the same plain loop.
The plain loop has the same network, laws and timing, and takes 1 ms steps: by Runge-Kutta as the
campaign does, and by forward Euler, the cheapest loop that one could write.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.row import Row
from filter import Certificate, Measurement
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from plant.dynamics import Simulator
from plant.grid import KNEE
from plant.network import Real, reduce
from synthesis.kinds import make_law
from synthesis.problem import Problem

_BENCH = BENCHES / "four-inverter.toml"
_STIFF = BENCHES / "campus.toml"
_STEP_S = 0.001
_DURATION_S = 10
_SPEED_UP, _STIFF_SPEED_UP, _GROWTH = 600, 200, 1.2


class _Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    """Resident, summed over the command and its workers."""


def measure(quick: bool) -> list[Row]:
    bench = load_bench(_BENCH)
    certificate = obtain_filter(bench, "auto").certificate
    runs = 2_500 if quick else 10_000
    small, large = _campaign(runs), _campaign(10 * runs)
    obtain_filter(load_bench(_STIFF), "ramp")
    stiff, simulated_s = _campaign(10 * runs, _STIFF, "ramp"), 10 * runs * _DURATION_S
    plain = {
        method: max(_plain_speed(bench.problem, certificate, method) for _ in range(3))
        for method in ("Runge-Kutta", "Euler")
    }
    rows = []
    for which, cost, method, target in (
        ("", large, "Runge-Kutta", _SPEED_UP),
        ("", large, "Euler", _SPEED_UP),
        (" with ramp on campus", stiff, "Euler", _STIFF_SPEED_UP),
    ):
        speed = simulated_s / cost.wall_s
        rows.append(
            Row(
                f"Campaign of {10 * runs:,} runs{which}, against a plain {method} loop",
                f"{speed:,.0f} simulated s per s ({speed / plain[method]:.0f} times); "
                f"{simulated_s / cost.cpu_s:,.0f} per CPU second",
                f"{plain[method]:.1f} simulated s per s",
                f"{target} times",
                speed >= target * plain[method],
            )
        )
    growth = large.peak_mb / small.peak_mb
    memory = Row(
        "Memory of a campaign ten times as large",
        f"{large.peak_mb:.0f} MB for {10 * runs:,} runs ({growth:.2f} times)",
        f"{small.peak_mb:.0f} MB for {runs:,} runs",
        f"at most {_GROWTH} times",
        growth <= _GROWTH,
    )
    return [*rows, memory]


def _campaign(runs: int, bench: Path = _BENCH, choice: str = "auto") -> _Cost:
    with tempfile.TemporaryDirectory() as folder:
        words = ["campaign", bench, "--runs", runs, "--duration", _DURATION_S, "--out", Path(folder)]
        words += ["--filter", choice]
        start, before, peak = time.perf_counter(), os.times(), 0
        command = psutil.Popen(
            [sys.executable, "-m", "hil", *map(str, words)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while command.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(part.memory_info().rss for part in (command, *command.children())))
            time.sleep(0.05)
        wall_s, after = time.perf_counter() - start, os.times()
    if command.returncode not in (0, 1):
        raise RuntimeError(f"the campaign ended with status {command.returncode}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return _Cost(wall_s, cpu_s, peak / 1e6)


def _plain_speed(problem: Problem, certificate: Certificate, method: str) -> float:
    start = time.process_time()
    plain_run(problem, certificate, method, _DURATION_S)
    return _DURATION_S / (time.process_time() - start)


def plain_run(problem: Problem, certificate: Certificate, method: str, duration_s: float) -> Real:
    """One tug of war, for constant-power loads and a delay of one period.

    Returns the lowest ω and v, the highest ω and v, and the highest current.
    """
    rest, network = Simulator(problem.grid), reduce(problem.grid)
    loads = np.array([load.power for load in problem.grid.loads]).conj()
    extra, state = np.zeros(len(loads), complex), rest.state
    power, written = rest.power, np.array([rest.p_set, rest.q_set])
    laws = [make_law(certificate, unit.name) for unit in problem.grid.inverters]
    for law, (p_set, q_set) in zip(laws, written.T.tolist(), strict=True):
        law.reset(p_set, q_set)

    def slope(state: Real, p_set: Real, q_set: Real) -> Real:
        nonlocal extra, power
        angle, omega, v = state
        voltages = v * np.exp(1j * angle)
        at_loads = network.a @ voltages - network.z @ extra
        extra = (loads / np.maximum(np.abs(at_loads), KNEE) ** 2 - loads) * at_loads
        power = voltages * (network.y @ voltages + network.h @ extra).conj()
        d_omega = (rest.droop_p * (p_set - power.real) - omega) / rest.tau
        d_v = (rest.v0 - v + rest.droop_q * (q_set - power.imag)) / rest.tau
        return np.array([omega - omega[0], d_omega, d_v])

    lowest, highest, current = state, state, np.zeros(len(laws))
    for _ in range(round(duration_s / problem.link.period)):
        in_force = tuple(written.copy())
        readings = np.array([state[2], state[1], power.real, power.imag]).T.tolist()
        for index, (law, reading) in enumerate(zip(laws, readings, strict=True)):
            bounds = law.bounds(Measurement(*reading))
            wanted = (bounds.p_min, bounds.q_min) if index % 2 else (bounds.p_max, bounds.q_max)
            law.commit(*wanted)
            written[:, index] = wanted
        for _ in range(round(problem.link.period / _STEP_S)):
            k1 = slope(state, *in_force)
            if method == "Euler":
                state = state + _STEP_S * k1
            else:
                k2 = slope(state + _STEP_S / 2 * k1, *in_force)
                k3 = slope(state + _STEP_S / 2 * k2, *in_force)
                k4 = slope(state + _STEP_S * k3, *in_force)
                state = state + _STEP_S / 6 * (k1 + 2 * (k2 + k3) + k4)
            lowest, highest = np.minimum(lowest, state), np.maximum(highest, state)
            current = np.maximum(current, np.abs(power) / state[2])
    return np.array([*lowest[1:].min(axis=1), *highest[1:].max(axis=1), current.max()])
