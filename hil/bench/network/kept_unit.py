"""Completes a network file's generator or storage to a unit of a bench, and writes its table."""

from __future__ import annotations

from dataclasses import dataclass

from hil.bench.network.file_unit import FileUnit
from hil.bench.network.placement import COUPLING, FREQUENCY_DROOP, TAU_S, VOLTAGE_DROOP, rounded

_POWER_FACTOR = {"following": 0.9, "genset": 0.8, "battery": 1.0}
"""The highest P over the rating, where the file lacks one of them."""
_USUAL_LOADING = 0.7
"""The file's power over the highest P, where the file gives nothing else to rate a forming unit by."""
_NARROWEST = 0.3
"""The least room between a genset's limits of P, as a share of its rating."""
_LEAST_AVAILABLE = 0.8
_HOURS, _SOC_PERCENT, _SOC_RESERVE = 2.0, 50.0, 0.05
_PLACEHOLDER = "a placeholder"
_USUAL = {
    "following": {"tau_s": 0.1},
    "genset": {
        "droop_p_percent": 4,
        "droop_q_percent": 100 * VOLTAGE_DROOP,
        "inertia_s": 0.6,
        "governor_s": 0.2,
        "exciter_s": 0.3,
        "transient_x_percent": 25,
    },
    "battery": {
        "droop_p_percent": 100 * FREQUENCY_DROOP,
        "droop_q_percent": 100 * VOLTAGE_DROOP,
        "tau_s": TAU_S,
        "coupling_r_percent": 100 * COUPLING.real,
        "coupling_x_percent": 100 * COUPLING.imag,
    },
}


@dataclass(frozen=True)
class KeptUnit:
    """In per unit, at its terminal."""

    file: FileUnit
    rating: float
    p_limits: tuple[float, float]
    power: complex
    v0: float = 1.0

    @property
    def coupling(self) -> complex:
        return COUPLING / self.rating if self.file.kind == "battery" else 0j

    @property
    def power_at_bus(self) -> complex:
        return self.power - self.coupling * abs(self.power) ** 2


def completed(unit: FileUnit, wanted: complex, load: float, reserve: float) -> KeptUnit | None:
    """It gives `wanted`, or as near as its limits allow. `load` is that of the whole network.

    A forming unit keeps the share `reserve` of its rating free on each side of its P, for load steps.
    None for a generator that draws power or can give none, and for a unit with nothing to be rated by.
    """
    lowest, highest, factor = unit.p_lowest, unit.p_highest, _POWER_FACTOR[unit.kind]
    if unit.kind != "battery" and (wanted.real < 0 or (unit.kind == "genset" and highest == 0)):
        return None
    most = max(highest or 0.0, -(lowest or 0.0), 0.0)
    if unit.rating and unit.rating > 0:
        rating = max(unit.rating, abs(unit.power))
    elif most or unit.kind == "following":
        rating = rounded(max(most, abs(wanted)) / factor, 3)
    else:
        rating = rounded(abs(wanted) / _USUAL_LOADING / factor, 3)
    if not 1e-5 * load < rating < 1e3 * load:
        return None
    if unit.kind == "following":
        return KeptUnit(unit, rating, (0.0, rating), wanted)
    high = min(highest, rating) if highest and highest > 0 else factor * rating
    if unit.kind == "battery":
        low = max(lowest, -rating) if lowest and lowest < 0 else -rating
    else:
        low = lowest if lowest and 0 < lowest < high - _NARROWEST * rating else 0.0
    room = min(reserve * min(rating, load), (high - low) / 2)
    p = min(max(wanted.real, low + room), high - room)
    return KeptUnit(unit, rating, (low, high), complex(p, wanted.imag))


def table(unit: KeptUnit, name: str, kva: float) -> str:
    """Its TOML, for a bench whose base power is `kva`."""
    file, p = unit.file, unit.power.real
    lines = [f"[[{'genset' if file.kind == 'genset' else 'inverter'}]]  # {file}", f'name = "{name}"']
    lines += [f"bus = {file.bus}", *['mode = "following"'] * (file.kind == "following")]

    def add(key: str, *values: float, scale: float = 1.0, remark: str = "") -> None:
        text = ", ".join(f"{value * scale + 0.0:.6g}" for value in values)
        lines.append(f"{key} = {text if len(values) == 1 else f'[{text}]'}" + f"  # {remark}" * bool(remark))

    def changed(found: float | None, used: float, why: str, scale: float = kva) -> str:
        if found is None:
            return _PLACEHOLDER
        return "" if found == used else f"the file has {found * scale + 0.0:.6g}, {why}"

    remark = changed(file.rating or None, unit.rating, "which is less than its power")
    add("rating_kva", unit.rating, scale=kva, remark=remark)
    if file.kind == "following":
        add("available_kw", p, scale=kva)
        remark = f"{_PLACEHOLDER}: a certificate covers any change within this"
        add("available_range_kw", _LEAST_AVAILABLE * p, p, scale=kva, remark=remark)
    else:
        ends = zip(("lowest", "highest"), (file.p_lowest, file.p_highest), unit.p_limits, strict=True)
        why = "which does not suit its rating"
        remarks = [f"{end}: {words}" for end, found, used in ends if (words := changed(found, used, why))]
        if file.p_lowest is None and file.p_highest is None:
            remarks = ["placeholders"]
        if file.kind == "genset":
            remarks.insert(0, "its minimum load and its highest P")
        key = "p_limit_kw" if file.kind == "genset" else "p_range_kw"
        add(key, *unit.p_limits, scale=kva, remark="; ".join(remarks))
        found = None if file.slack else file.power.real
        add("p_set_kw", p, scale=kva, remark=changed(found, p, "which leaves no room for load steps"))
    remark = "from the power flow" if file.holds_voltage else ""
    add("q_set_kvar", unit.power.imag, scale=kva, remark=remark)
    if file.kind != "following":
        add("v0_pu", unit.v0, remark="from the power flow")
    if file.kind == "battery":
        stated = file.energy_kwh if file.energy_kwh and 0 < file.energy_kwh <= 1e9 else None
        energy = stated or _HOURS * unit.rating * kva
        add("energy_kwh", energy, remark="" if stated else _PLACEHOLDER)
        least = 100 * (file.least_energy_kwh or 0.0) / energy
        least = least if 0 < least < 100 else 0.0
        reserve, soc = _SOC_RESERVE * (100 - least), file.soc_percent
        soc = min(max(_SOC_PERCENT if soc is None else soc, least + reserve), 100 - reserve)
        remark = changed(file.soc_percent, soc, "which leaves no room to charge or discharge", 1.0)
        add("soc_percent", soc, remark=remark)
        if least:
            add("soc_range_percent", least, 100)
    lines += ["# Placeholders, as the file has no dynamic data:"]
    lines += ['set_point = "direct"'] * (file.kind == "battery")
    for key, value in _USUAL[file.kind].items():
        add(key, value)
    return "\n" + "\n".join(lines) + "\n"
