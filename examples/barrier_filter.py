"""Control barrier functions for voltage and frequency. Try it with --user-filter barrier_filter.py:Barrier.

Under droop, each of the two obeys τ·x' = x0 − x + λ·(u − y), where u is the set-point and y the measured
power. The barriers h = x − low and h = high − x stay positive if h' ≥ −α·h. That is an interval for u, and
the safe set-point nearest to the command is the command, clamped. Current has no barrier here.
"""

ALPHA_PER_S = 2.0
ROOM = 0.8  # The share that it uses of the way from nominal to each limit. The rest is for delay and errors.


class Barrier:
    def __init__(self, inverter):
        self.tau_s = inverter.tau_s
        self.p_law = inverter.nominal_frequency_hz, inverter.droop_p_hz_per_pu, inverter.frequency_limits_hz
        self.q_law = inverter.nominal_voltage_pu, inverter.droop_q_pu_per_pu, inverter.voltage_limits_pu

    def __call__(self, measured, p_pu, q_pu):
        return (
            self.clamp(p_pu, measured.frequency_hz, measured.p_pu, *self.p_law),
            self.clamp(q_pu, measured.voltage_pu, measured.q_pu, *self.q_law),
        )

    def clamp(self, command, x, y, nominal, droop, limits):
        edges = (nominal + ROOM * (limit - nominal) for limit in limits)
        low, high = (y + (x - nominal + self.tau_s * ALPHA_PER_S * (edge - x)) / droop for edge in edges)
        return min(max(command, low), high)
