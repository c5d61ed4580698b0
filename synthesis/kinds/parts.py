"""Names the parts of the model that a bench uses, so that each kind of filter can list those it covers.

A part is a field of `Problem`, or of a dataclass within it, named as "Inverter.internal_x". A choice among
words is named with the word, as "Load.model=impedance". A field at its default is not in use, and neither is
a unit that is disconnected. So a new field is refused by every kind until that kind lists it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

_BASIC = {
    "Problem": "name grid limits link load_ranges nominal_hz tolerance paper "
    "ramp_rate auto_rate static_lines si",
    "Grid": "inverters lines loads shunts",
    "Inverter": "name bus rating droop_p droop_q tau coupling p_set q_set p_range q_range v0",
    "Line": "start end impedance charging tap closed",
    "Load": "bus power model=impedance",
    "LoadRange": "p q dwell",
    "Shunt": "bus admittance",
    "Limits": "voltage omega current own",
    "Link": "period delay revert survive_agent_loss",
    "Tolerance": "voltage omega power set_point droop tau",
    "PaperOptions": "degree neighbours=norm beta gamma",
}
_STANDARD = {
    "Grid": "sources",
    "Source": "name bus impedance voltage omega voltage_range omega_range",
    "Inverter": "direct internal_x p_limit q_limit",
    "ContinuousLimits": "voltage omega current longest",
}


def parts(**fields_by_class: str) -> frozenset[str]:
    return frozenset(f"{owner}.{name}" for owner, names in fields_by_class.items() for name in names.split())


BASIC = parts(**_BASIC)
"""An island of inverters whose set-points are filtered, as in Kundu and Kalsi's paper."""
STANDARD = BASIC | parts(**_STANDARD, Limits="angle continuous")
"""Also inverters as data sheets describe them, stiff sources, continuous limits, and a limit on angles."""
_OF_ANY_UNIT = f"{_BASIC['Inverter']} {_STANDARD['Inverter']} p_lowest q_lowest battery"
SITE = STANDARD | parts(
    Inverter=_OF_ANY_UNIT,
    Battery="energy charge charge_range efficiency",
    Genset=f"{_OF_ANY_UNIT} inertia nominal_omega exciter_tau damper_x damper_tau reset_rate",
    FollowingInverter=f"{_OF_ANY_UNIT} available available_range",
    RegfmInverter=f"{_OF_ANY_UNIT} voltage_loop",
    VoltageLoop="kp ki highest_emf",
)
"""Also batteries, gensets, following inverters with no curves, and the terminal-voltage loop."""

_WORDS = {
    "Inverter.direct": 'set_point = "direct": feedback made for a filtered set-point destabilises {}',
    "Inverter.internal_x": (
        "an internal reactance, such as internal_x_pu: the proof takes the EMF to be at the terminal of {}"
    ),
    "Inverter.p_limit": "a limit on P, such as p_limit_pu: the proof does not bound the P of {}",
    "Inverter.q_limit": "a limit on Q, such as q_limit_pu: the proof does not bound the Q of {}",
    "Inverter.battery": "energy_kwh: it says nothing of the state of charge of {}",
    "Inverter.p_lowest": "a limit on P as [lowest, highest], which {} has",
    "Inverter.q_lowest": "a limit on Q as [lowest, highest], which {} has",
    "Genset.name": "[[genset]]: its proof has no equations for {}",
    "FollowingInverter.name": 'mode = "following": its proof has no equations for {}',
    "FollowingInverter.volt_var": "volt_var: its proof has no equations for the dead band of {}",
    "FollowingInverter.freq_watt": "freq_watt: its proof has no equations for the dead band of {}",
    "RegfmInverter.name": "limiter and voltage_loop: its proof has no equations for those of {}",
    "RegfmInverter.limiter": "limiter: its proof has no equations for the overload limiters of {}",
    "Grid.sources": "[[source]]: its proof is for an island, and {} is connected",
    "Limits.continuous": "limits.continuous: its proof does not bound where the bench comes to rest",
    "Limits.angle": "limits.angle_rad: the bench limits angles, which this filter does not measure",
}
"""Each part as a user knows it. Where a key has several spellings, plain words go with one of them."""


def used(value: Any, unit: str = "") -> Iterator[tuple[str, str]]:
    """Each part in use within a dataclass, with the unit that uses it, such as "inverter left"."""
    for field in fields(value):
        item, part = getattr(value, field.name), f"{type(value).__name__}.{field.name}"
        members = [each for each in (item if isinstance(item, tuple) else (item,)) if is_dataclass(each)]
        for member in members:
            if getattr(member, "connected", True):
                noun = getattr(member, "noun", type(member).__name__.lower())
                own = f"{noun} {member.name}" if hasattr(member, "name") else unit
                yield part, own
                yield from used(member, own)
        if not members and (field.default is MISSING or item != field.default):
            yield f"{part}={item}" if isinstance(item, str) and field.default is not MISSING else part, unit


def in_words(part: str, unit: str) -> str:
    """As in "NAME does not cover …"."""
    if part in _WORDS:
        return _WORDS[part].format(unit)
    setting = part.partition(".")[2].replace("_", " ").replace("=", " = ")
    return f"the setting {setting}, which {unit or 'the bench'} uses"
