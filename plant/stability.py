"""Whether the droop equilibrium attracts, by the eigenvalues of the linearised model.

A direct set-point changes how a set-point enters, and leaves the modes as they are.
"""

from __future__ import annotations

import numpy as np

from plant.grid import Grid
from plant.network import Complex, Network
from plant.powerflow import equilibrium, power_response


def modes(grid: Grid) -> Complex:
    """Eigenvalues in 1/s, without the zero of a free common angle. Stable if all real parts are negative."""
    on = np.flatnonzero([unit.connected for unit in grid.inverters])
    droop_p, droop_q, tau = np.array([(x.droop_p, x.droop_q, x.tau) for x in grid.inverters])[on].T
    power = power_response(Network(grid, tolerance=1e-12), equilibrium(grid).voltages)[0][on]
    by_angle, by_v = power[:, on], power[:, on + len(grid.inverters)]
    gain_p, gain_q, rate = (droop_p / tau)[:, None], (droop_q / tau)[:, None], np.diag(1 / tau)
    zero, relative = np.zeros_like(rate), np.eye(len(on))
    first = 0 if grid.ties() else 1
    relative[:, 0] -= first
    matrix = np.block(
        [
            [zero, relative, zero],
            [-gain_p * by_angle.real, -rate, -gain_p * by_v.real],
            [-gain_q * by_angle.imag, zero, -gain_q * by_v.imag - rate],
        ]
    )
    return np.asarray(np.linalg.eigvals(matrix[first:, first:]), complex)
