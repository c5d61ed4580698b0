"""Reads a register map."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hil.devices.layout import WRITTEN, Control, Identity, Layout, Manners, Watchdog
from hil.devices.maps.entries import PLAIN, SCALED, WORD_ORDERS, Entries, count_of, counts_of
from hil.devices.registers import LONGEST_READ, WRITE_MANY, WRITE_ONE, Register
from hil.devices.sunspec.rivals import TOLERABLE
from hil.files.table import Table, read_toml, show, suggest

_MEASURED = (*SCALED, "table", "missing")
_STATE = (*PLAIN, "table")
_MEASURE_KEYS = {
    "p": (*_MEASURED, "percent", "direction"),
    "q": (*_MEASURED, "percent", "direction"),
    **dict.fromkeys(
        ("voltage", "phase_voltage", "frequency", "current", "total_current", "angle"), _MEASURED
    ),
    "running": (*_STATE, "values"),
    "alarm": (*_STATE, "ignore"),
    "heartbeat": _STATE,
}
_AROUND_WRITES = ("before_write", "after_write")
_SUNSPEC_ONLY = ("vars_mode", "tolerate")
_SHARED = ("prepare", "write_only", "rewrite_revert_time", *_AROUND_WRITES)
_CONTROL_KEYS = (
    *("p", "q", "p_revert", "q_revert", "reverts_to_nominal"),
    *("revert_time", "q_revert_time", "revert_s", "revert_remaining", "watchdog"),
    *("enable", "release", "one_write", *_SHARED, *_SUNSPEC_ONLY),
)
_MODBUS_KEYS = (
    *("first_address", "word_order", "write_function"),
    *("max_block", "max_gap", "request_spacing_s", "cyclic_writes", "connect_pause_s", "read_back_s"),
)


def load_map(path: Path, rating_va: float | None) -> Layout | Manners:
    """A map with `sunspec = true` gives only manners, since the device itself has its layout.

    Percentages are of the map's own rating, or else of `rating_va`.
    """
    top = read_toml(path)
    top.only("sunspec", "device", "modbus", "measure", "control")
    sunspec = top.boolean("sunspec", False)
    device, modbus, control = top.table("device"), top.table("modbus"), top.table("control")
    modbus.only(*_MODBUS_KEYS)
    control.only(*_CONTROL_KEYS)
    identity, manners = _identity(device), _manners(modbus, sunspec)
    entries = Entries(modbus, identity.rating_va or rating_va, manners.max_block)
    before, after = (entries.steps(control, key) for key in _AROUND_WRITES)
    manners = replace(
        manners,
        before_write=before,
        after_write=after,
        write_only=_names(control, "write_only", WRITTEN),
        rewrite_revert_time=control.boolean("rewrite_revert_time", True),
    )
    if sunspec:
        _refuse_layout(top, control)
        return replace(
            manners,
            low_word_first=modbus.choice("word_order", WORD_ORDERS, None) == "low-first",
            prepare=entries.steps(control, "prepare"),
            vars_mode=control.choice("vars_mode", (3, 4), None),
            tolerate=_names(control, "tolerate", TOLERABLE),
        )
    _refuse_idle(control, manners)
    table = top.table("measure", required=True)
    measure = _measure(table, entries)
    turned = {name: entries.direction(table.table(name), name, "table") for name in ("p", "q")}
    directions = {name: direction for name, direction in turned.items() if direction}
    controlled = _control(control, entries) if "control" in top else None
    if controlled and "one_write" in control:
        manners = replace(manners, one_write=_one_write(control, entries, controlled, manners))
    return Layout(
        identity,
        (*measure.values(), *(direction.register for direction in directions.values())),
        controlled,
        manners,
        running=_running(table, measure),
        obstacles=tuple(_obstacles(device, control)),
        directions=directions,
        harmless_alarms=table.table("alarm").integer("ignore", 0, least=0, most=2**64 - 1),
    )


def _names(control: Table, key: str, known: tuple[str, ...]) -> frozenset[str]:
    names = control.texts(key, ())
    for name in names:
        if name not in known:
            raise control.error(key, f"has {show(name)}, which is unknown. {suggest(name, known)}")
    return frozenset(names)


def _refuse_idle(control: Table, manners: Manners) -> None:
    """Keys that would have no effect."""
    for key in _SUNSPEC_ONLY:
        if key in control:
            raise control.error(key, "applies only with sunspec = true. Remove it.")
    for name in sorted(manners.write_only - set(control.values)):
        raise control.error("write_only", f"names {name}, which [control] lacks. Remove it from the list.")
    if "rewrite_revert_time" in control and "revert_time" not in control:
        raise control.error("rewrite_revert_time", "applies only with revert_time. Remove it.")


def _one_write(table: Table, entries: Entries, control: Control, manners: Manners) -> range:
    entry = table.table("one_write")
    group = entries.addresses(entry)
    if manners.write_function == WRITE_ONE:
        raise table.error("one_write", "needs write_function = 16, since function 6 writes one register.")
    needed = [*control.set_points, *(each.register for each in control.directions if each)]
    members = [*needed, *control.revert_values, *control.revert_times]
    members += [each.register for each in (*control.enable, control.watchdog) if each]
    covered = {at for each in members if set(each.addresses) <= set(group) for at in each.addresses}
    for register in needed:
        if register.address not in covered:
            raise table.error("one_write", f"must hold all of {register.name}. Check its address and count.")
    for address in sorted(set(group) - covered):
        raise table.error(
            "one_write",
            f"has no value for register {address - group.start + entry.integer('address')}. Give it one "
            "in enable, or check the address and count.",
        )
    for step in (*control.prepare, *manners.before_write, *manners.after_write):
        if step.register.address in group:
            raise table.error(
                "one_write", f"holds {step.register.name}, which is also written alone. Keep one."
            )
    return group


def _refuse_layout(top: Table, control: Table) -> None:
    strays = [(top, key) for key in ("device", "measure") if key in top]
    strays += [(control, key) for key in control.values if key not in (*_SHARED, *_SUNSPEC_ONLY)]
    if "one_write" in control:
        raise control.error(
            "one_write", "needs a map that names the registers. Remove it, or sunspec = true."
        )
    for table, key in strays:
        raise table.error(key, "comes from the device itself when sunspec = true. Remove one of the two.")


def _identity(device: Table) -> Identity:
    device.only("manufacturer", "model", "rating_kva", "voltage_v", "grid_forming")
    names = [device.text(key, "") for key in ("manufacturer", "model")]
    maker, model = ("".join(each for each in name if each.isprintable()) for name in names)
    rating_kva = device.number("rating_kva", None, least=1e-3, most=1e7)
    voltage_v = device.number("voltage_v", None, above=0)
    return Identity(maker, model, rating_va=rating_kva and 1000 * rating_kva, voltage_v=voltage_v)


def _manners(modbus: Table, sunspec: bool) -> Manners:
    return Manners(
        modbus.choice("write_function", (WRITE_ONE, WRITE_MANY), WRITE_MANY),
        modbus.integer("max_block", LONGEST_READ, least=4, most=LONGEST_READ),
        modbus.integer("max_gap", LONGEST_READ if sunspec else 0, least=0, most=LONGEST_READ),
        modbus.number("request_spacing_s", 0.0, least=0, most=10),
        modbus.boolean("cyclic_writes", True),
        connect_pause_s=modbus.number("connect_pause_s", 0.0, least=0, most=30),
        read_back_s=modbus.number("read_back_s", Manners.read_back_s, least=0, most=10),
    )


def _measure(measure: Table, entries: Entries) -> dict[str, Register]:
    measure.only(*_MEASURE_KEYS)
    if not measure.values:
        raise measure.error("", "it is empty. Name the registers of p, q, voltage and frequency.")
    for one, other in (("voltage", "phase_voltage"), ("current", "total_current")):
        if one in measure and other in measure:
            raise measure.error(other, f"says the same as {one}. Keep one of them.")
    found = {
        name: entries.register(measure.table(name), name, *_MEASURE_KEYS[name]) for name in measure.values
    }
    for name in ("running", "alarm", "heartbeat"):
        if name in found and found[name].is_float:
            raise measure.table(name).error("type", "is a float, but must be an integer type.")
    return found


def _running(measure: Table, registers: dict[str, Register]) -> dict[str, frozenset[float]]:
    if "running" not in registers:
        return {}
    entry = measure.table("running")
    if not (states := counts_of(entry, "values", registers["running"])):
        raise entry.error("values", "is empty. List the states in which the inverter runs.")
    return {"running": states}


def _control(control: Table, entries: Entries) -> Control:
    def registers(names: tuple[str, ...], *keys: str) -> tuple[Register, ...]:
        return tuple(entries.register(control.table(name), name, *keys) for name in names if name in control)

    _check_combinations(control)
    power, time = (*SCALED, "percent"), (*PLAIN, "scale")
    return Control(
        set_points=registers(("p", "q"), *power, "direction", "range"),
        directions=tuple(entries.direction(control.table(name), name) for name in ("p", "q")),
        ranges=tuple(control.table(name).pair("range", (-math.inf, math.inf)) for name in ("p", "q")),
        revert_values=registers(("p_revert", "q_revert"), *power),
        revert_times=registers(("revert_time", "q_revert_time"), *time),
        fixed_revert_s=control.number("revert_s", None, above=0),
        revert_remaining=tuple(
            replace(each, missing=each.number.markers)
            for each in registers(("revert_remaining",), *time, "table")
        ),
        prepare=entries.steps(control, "prepare"),
        enable=entries.steps(control, "enable"),
        release=entries.steps(control, "release"),
        watchdog=_watchdog(control.table("watchdog"), entries) if "watchdog" in control else None,
    )


def _check_combinations(control: Table) -> None:
    for key in ("p", "q"):
        control.table(key, required=True)
    for key, partner in (
        ("p_revert", "q_revert"),
        ("q_revert", "p_revert"),
        ("q_revert_time", "revert_time"),
    ):
        if key in control and partner not in control:
            raise control.error(partner, f"is missing, and {key} needs it. Add it.")
    if "revert_s" in control and "revert_time" in control:
        raise control.error("revert_s", "is for a device whose time is fixed. Remove it, or revert_time.")
    if control.boolean("reverts_to_nominal", False) and "p_revert" in control:
        raise control.error(
            "reverts_to_nominal", "is for a device with no revert values. Remove it, or them."
        )


def _watchdog(entry: Table, entries: Entries) -> Watchdog:
    register = entries.register(entry, "watchdog", *PLAIN, "value")
    return Watchdog(register, count_of(entry, "value", register) if "value" in entry else None)


def _obstacles(device: Table, control: Table) -> Iterator[str]:
    if not device.boolean("grid_forming", False):
        yield "its map does not say that it is grid-forming (grid_forming = true in [device])"
    if not control.values:
        yield "its map has no [control] table, so it takes no set-points"
        return
    if "revert_time" not in control and "revert_s" not in control:
        yield "its map has no revert timer (revert_time or revert_s), so a dead agent's set-point would stay"
    if "p_revert" not in control and not control.boolean("reverts_to_nominal", False):
        yield "its map does not say what it reverts to (p_revert and q_revert, or reverts_to_nominal)"
