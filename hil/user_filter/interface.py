"""What a user's filter is given. These names are public: docs/reference/user-filter.md lists them."""

from __future__ import annotations

from typing import NamedTuple

CAUSE = "user_filter"
"""Of its interventions and its faults."""
COPY = "user-filter.py"
"""Its file in a run folder. The hyphen keeps Python from importing it, and pytest from collecting it."""


class InverterInfo(NamedTuple):
    """Powers are in per unit of the bench's power base."""

    name: str
    kind: str
    """One of "forming", "following" and "genset"."""
    rating_pu: float
    p_set_pu: float
    q_set_pu: float
    p_range_pu: tuple[float, float]
    q_range_pu: tuple[float, float]
    droop_p_hz_per_pu: float
    droop_q_pu_per_pu: float
    tau_s: float
    direct_set_point: bool
    nominal_voltage_pu: float
    nominal_frequency_hz: float
    voltage_limits_pu: tuple[float, float]
    frequency_limits_hz: tuple[float, float]
    current_limit_pu: float
    period_s: float
    delay_s: float


class Measured(NamedTuple):
    time_s: float
    voltage_pu: float
    frequency_hz: float
    p_pu: float
    q_pu: float
    current_pu: float
    """As a share of the inverter's rated current."""


Call = tuple[int, float, float, float, float, float, float, float, float]
"""The instance's index, the fields of `Measured`, and the commanded P and Q."""
Answer = tuple[float, float] | str
"""P and Q; or a fault, as one line and then any traceback."""


def changed(asked_pu: float, given_pu: float) -> bool:
    """A difference of rounding is no change."""
    return abs(given_pu - asked_pu) > 1e-9
