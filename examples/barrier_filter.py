"""Control barrier functions for voltage and frequency. Try it with --user-filter barrier_filter.py:Barrier.

Under droop, each of the two obeys τ·x' = x0 − x + λ·(u − y), where u is the set-point and y the measured
power. The barriers h = x − low and h = high − x stay positive if h' ≥ −α·h. That is an interval for u, and
the safe set-point nearest to the command is the command, clamped. Current has no barrier here.
Where the set-point acts at once, x = x0 + λ·(u − ȳ) with ȳ the filtered power, so h ≥ 0 bounds u by itself.
"""

import math

ALPHA_PER_S = 2.0
ROOM = 0.8  # The share that it uses of the way from nominal to each limit. The rest is for delay and errors.


class Barrier:
    def __init__(self, inverter):
        self.inverter, self.filtered = inverter, {}
        self.p_law = inverter.nominal_frequency_hz, inverter.droop_p_hz_per_pu, inverter.frequency_limits_hz
        self.q_law = inverter.nominal_voltage_pu, inverter.droop_q_pu_per_pu, inverter.voltage_limits_pu

    def __call__(self, measured, p_pu, q_pu):
        if self.inverter.kind != "forming":
            return p_pu, q_pu
        return (
            self.clamp("P", p_pu, measured.frequency_hz, measured.p_pu, *self.p_law),
            self.clamp("Q", q_pu, measured.voltage_pu, measured.q_pu, *self.q_law),
        )

    def clamp(self, channel, command, x, y, nominal, droop, limits):
        edges, tau_s = [nominal + ROOM * (limit - nominal) for limit in limits], self.inverter.tau_s
        if self.inverter.direct_set_point:
            decay = math.exp(-self.inverter.period_s / tau_s)
            y = self.filtered[channel] = y + decay * (self.filtered.get(channel, y) - y)
            low, high = (y + (edge - nominal) / droop for edge in edges)
        else:
            low, high = (y + (x - nominal + tau_s * ALPHA_PER_S * (edge - x)) / droop for edge in edges)
        return min(max(command, low), high)
