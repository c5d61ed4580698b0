"""One call of each filter, beside cbfpy and OSQP on a problem of the same size: 3 states and 2 inputs.

Our call is bounds, clamp and commit for one inverter of four-inverter. The peers solve the quadratic
program of the same droop model: the nearest set-points within range that meet barrier conditions on both
sides of v and ω. cbfpy is compiled beforehand and OSQP is set up once and warm started. All see the same
states and commands, and the figure is the best of several passes, in CPU time.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.row import Row
from filter import Measurement
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain_filter
from plant.powerflow import equilibrium
from synthesis.kinds import make_law, names
from synthesis.problem import Problem

_INVERTER = 1
_DECAY = 10.0
"""Of the peers' barriers, per second."""
_SPEED_UP = 10

Case = tuple[Measurement, float, float]
"""A measurement, and the commanded Pset and Qset."""
Call = Callable[[Measurement, float, float], Any]


def measure(quick: bool) -> list[Row]:
    bench = load_bench(BENCHES / "four-inverter.toml")
    cases = _cases(bench.problem, 500 if quick else 2000)
    peers = _cbfpy(bench.problem), _osqp(bench.problem)
    for case in cases[:50]:
        np.testing.assert_allclose(*(peer(*case) for peer in peers), atol=0.02, err_msg="the peers disagree")
    cbfpy, osqp = (_microseconds(peer, cases) for peer in peers)
    rows = []
    for name in names():
        # four-inverter has no pooled certificate, and that law costs the same on any bench.
        own = load_bench(BENCHES / "campus.toml") if name == "pooled" else bench
        ours = _microseconds(_ours(own, name), cases)
        rows.append(
            Row(
                f"One call of the {name} filter",
                f"{ours:.1f} µs ({cbfpy / ours:.0f} and {osqp / ours:.0f} times as fast)",
                f"cbfpy {cbfpy:.0f} µs, OSQP {osqp:.0f} µs",
                f"{_SPEED_UP} times as fast as cbfpy, and faster than OSQP",
                cbfpy >= _SPEED_UP * ours and osqp > ours,
            )
        )
    return rows


def _cases(problem: Problem, count: int) -> list[Case]:
    """States near the operating point, so inside every filter's set, and commands over the whole range."""
    rng, point = np.random.default_rng(0), equilibrium(problem.grid)
    rest = [point.v[_INVERTER], point.omega, point.p[_INVERTER], point.q[_INVERTER], point.angle[_INVERTER]]
    states = rest + rng.uniform(-1, 1, (count, 5)) * [0.002, 0.02, 0.05, 0.05, 0.002]
    commands = rng.uniform(-1, 1, (count, 2))
    return [
        (Measurement(*state), p, q) for state, (p, q) in zip(states.tolist(), commands.tolist(), strict=True)
    ]


def _microseconds(call: Call, cases: Sequence[Case]) -> float:
    passes = []
    for _ in range(7):
        start = time.process_time()
        for measured, p, q in cases:
            call(measured, p, q)
        passes.append(time.process_time() - start)
    return 1e6 * min(passes) / len(cases)


def _ours(bench: Bench, name: str) -> Call:
    unit = bench.problem.grid.inverters[_INVERTER]
    law = make_law(obtain_filter(bench, name).certificate, unit.name)
    law.reset(unit.p_set, unit.q_set)

    def call(measured: Measurement, p: float, q: float) -> tuple[float, float]:
        p_min, p_max, q_min, q_max, _ = law.bounds(measured)
        p = p_min if p < p_min else p_max if p > p_max else p
        q = q_min if q < q_min else q_max if q > q_max else q
        law.commit(p, q)
        return p, q

    return call


def _cbfpy(problem: Problem) -> Call:
    # The settings that cbfpy recommends for speed on a CPU. They must be made before JAX is imported.
    os.environ.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")
    import jax.numpy as jnp
    from cbfpy import CBF, CBFConfig

    unit, limits = problem.grid.inverters[_INVERTER], problem.limits
    lowest, highest = zip(unit.p_range, unit.q_range, strict=True)

    class Droop(CBFConfig):
        """The state is θ, ω and v; the measured P and Q come as a further argument."""

        def f(self, z: Any, power: Any) -> Any:
            omega, v = -z[1] - unit.droop_p * power[0], unit.v0 - z[2] - unit.droop_q * power[1]
            return jnp.array([z[1], omega / unit.tau, v / unit.tau])

        def g(self, z: Any, power: Any) -> Any:
            return jnp.array([[0.0, 0.0], [unit.droop_p, 0.0], [0.0, unit.droop_q]]) / unit.tau

        def h_1(self, z: Any, power: Any) -> Any:
            (slowest, fastest), (low, high) = limits.omega, limits.voltage
            return jnp.array([z[1] - slowest, fastest - z[1], z[2] - low, high - z[2]])

        def alpha(self, h: Any, power: Any) -> Any:
            return _DECAY * h

    cbf = CBF.from_config(Droop(n=3, m=2, u_min=lowest, u_max=highest, init_args=(np.zeros(2),)))

    def call(measured: Measurement, p: float, q: float) -> Any:
        state, power = np.array([measured.angle, measured.omega, measured.v]), np.array(measured[2:4])
        return np.asarray(cbf.safety_filter(state, np.array([p, q]), power))

    return call


def _osqp(problem: Problem) -> Call:
    import osqp
    from scipy import sparse

    unit, limits = problem.grid.inverters[_INVERTER], problem.limits
    rows = sparse.csc_matrix([[unit.droop_p / unit.tau, 0], [0, unit.droop_q / unit.tau], [1, 0], [0, 1]])
    solver = osqp.OSQP()
    solver.setup(sparse.identity(2, format="csc"), np.zeros(2), rows, -np.ones(4), np.ones(4), verbose=False)

    def call(measured: Measurement, p: float, q: float) -> Any:
        omega_drift = (-measured.omega - unit.droop_p * measured.p) / unit.tau
        v_drift = (unit.v0 - measured.v - unit.droop_q * measured.q) / unit.tau
        lower, upper = (
            np.array(
                [
                    _DECAY * (limits.omega[side] - measured.omega) - omega_drift,
                    _DECAY * (limits.voltage[side] - measured.v) - v_drift,
                    unit.p_range[side],
                    unit.q_range[side],
                ]
            )
            for side in (0, 1)
        )
        solver.update(q=np.array([-p, -q]), l=lower, u=upper)
        return solver.solve(raise_error=True).x

    return call
