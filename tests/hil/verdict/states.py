"""The true state of four inverters at one instant."""

import numpy as np

from hil.emulator.microgrid import TrueStates


def true_state(
    time_s=0.0,
    angles=(0,) * 4,
    omegas=(0,) * 4,
    voltages=(1,) * 4,
    powers=(0,) * 4,
    connected=(True,) * 4,
    unsettled=0.0,
):
    terminals = np.array([[angles, omegas, voltages]], float)
    return TrueStates([time_s], terminals, np.array([powers], complex), list(connected), unsettled)
