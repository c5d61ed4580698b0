"""The tables of a bench that depend on others: [link], [tolerance] and [safety]."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hil.bench.bench import Safety
from hil.bench.keys import LinkKeys, SafetyKeys, ToleranceKeys
from hil.files.keys import Keys, declared
from hil.files.per_unit import Base
from synthesis.problem import Link, Tolerance

Terminals = Sequence[tuple[Base, float]]
"""Each inverter's base and rating."""


def at_terminals(keys: Keys, terminals: Terminals) -> None:
    """Converts limits, which apply to each inverter as a share of what it is rated for."""
    rated = {"v": [base.voltage_v for base, _ in terminals], "a": [b.current_a * r for b, r in terminals]}
    keys.convert(
        {u: max(x) if math.isclose(min(x), max(x), rel_tol=1e-6) else None for u, x in rated.items()}
    )
    keys.within("frequency_hz", most=2 * terminals[0][0].frequency_hz)


def read_link(keys: LinkKeys) -> Link:
    if (revert := keys.revert_s or math.ceil(3 * keys.period_s)) <= keys.period_s:
        raise keys.error(
            "revert_s",
            f"is {revert}, so devices would revert between two writes. Make it longer than period_s.",
        )
    return Link(keys.period_s, keys.delay_s, float(revert), keys.survive_agent_loss)


def read_tolerance(keys: ToleranceKeys, terminals: Terminals) -> Tolerance:
    # An error in volts is the largest share of the lowest nominal voltage.
    keys.convert({"v": min(base.voltage_v for base, _ in terminals)})
    keys.within("frequency_hz", most=0.1 * terminals[0][0].frequency_hz)
    omega = Tolerance.omega if keys.frequency_hz is None else math.tau * keys.frequency_hz
    return Tolerance(keys.voltage_pu, omega, keys.power, keys.set_point, keys.droop, keys.tau)


def read_safety(keys: SafetyKeys, link: Link) -> Safety:
    times = {key: getattr(keys, key) for key in declared(SafetyKeys)}
    # These would fire on a healthy bench unless they span the time between two signs of life.
    gaps = {
        "command_ttl_s": (max(link.period, keys.status_period_s), 4),
        "frozen_s": (link.period, 4),
        "longest_gap_s": (link.period, 3),
    }
    for key, (gap, usual_gaps) in gaps.items():
        if times[key] is None:
            times[key] = max(getattr(Safety, key), usual_gaps * gap)
        elif times[key] <= gap:
            raise keys.error(
                key, f"is {times[key]:g}, but news comes only every {gap:g} s. Make it longer than that."
            )
    return Safety(**times)
