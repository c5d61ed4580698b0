"""Reads a register map."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hil.devices.layout import WIRINGS, Control, Identity, IdentityRegister, Layout, Quirks, Watchdog
from hil.devices.maps.entries import Entries, count_of, counts_of
from hil.devices.maps.keys import ControlKeys, DeviceKeys, GroupKeys, MapKeys, MeasureKeys, ModbusKeys
from hil.devices.registers import LONGEST_READ, WRITE_ONE, Register
from hil.files.keys import Keys
from hil.files.table import read_toml

_STATES = ("running", "alarm", "heartbeat")
_POWERS = ("p", "q", "p_revert", "q_revert")
_VF = ("frequency", "voltage", "frequency_revert", "voltage_revert")
_SUNSPEC_ONLY = ("vars_mode", "tolerate")
_SHARED = ("p_only", "prepare", "write_only", "rewrite_revert_time", "before_write", "after_write")


def load_map(path: Path, rating_va: float | None) -> Layout | Quirks:
    """A map with `sunspec = true` gives only quirks, since the device itself has its layout.

    Percentages are of the map's own rating, or else of `rating_va`.
    """
    top = MapKeys.read(path, read_toml(path))
    modbus, control, identity = top.modbus, top.control, _identity(top.device)
    entries = Entries(modbus, identity.rating_va or rating_va)
    quirks = Quirks(
        write_function=modbus.write_function,
        max_block=modbus.max_block,
        max_gap=(LONGEST_READ if top.sunspec else 0) if modbus.max_gap is None else modbus.max_gap,
        request_spacing_s=modbus.request_spacing_s,
        cyclic_writes=modbus.cyclic_writes,
        before_write=entries.steps(control.before_write),
        after_write=entries.steps(control.after_write),
        connect_pause_s=modbus.connect_pause_s,
        read_back_s=modbus.read_back_s,
        check_transaction_id=modbus.check_transaction_id,
        missing=_markers(modbus),
        write_only=frozenset(control.write_only),
        rewrite_revert_time=control.rewrite_revert_time,
    )
    if top.sunspec:
        _refuse_layout(top, control)
        return replace(
            quirks,
            low_word_first=modbus.word_order == "low-first",
            prepare=entries.steps(control.prepare),
            vars_mode=control.vars_mode,
            tolerate=frozenset(control.tolerate),
            p_only=control.p_only,
        )
    _refuse_unused_keys(control, quirks)
    measure = _measure(top.measure, entries)
    turned = {"p": entries.direction(top.measure.p, "p"), "q": entries.direction(top.measure.q, "q")}
    directions = {name: direction for name, direction in turned.items() if direction}
    controlled = _control(control, entries) if "control" in top else None
    if controlled and (group := control.one_write):
        quirks = replace(quirks, one_write=_one_write(control, group, entries, controlled, quirks))
    running = {}
    if state := top.measure.running:
        if not state.values:
            found = "empty" if "values" in state else "missing"
            raise state.error("values", f"is {found}. List the states in which the inverter runs.")
        running["running"] = counts_of(state, "values", state.values, measure["running"])
    return Layout(
        replace(identity, registers=_identity_registers(top.device, entries)),
        (*measure.values(), *(direction.register for direction in directions.values())),
        controlled,
        quirks,
        phases=WIRINGS[top.device.wiring],
        running=running,
        obstacles=tuple(_obstacles(control)),
        forms_grid=top.device.grid_forming,
        directions=directions,
        harmless_alarms=top.measure.alarm.ignore if top.measure.alarm else 0,
    )


def _markers(modbus: ModbusKeys) -> tuple[float, ...]:
    if any(count == 0 or abs(count) > 1e308 for count in modbus.missing):
        raise modbus.error(
            "missing", "holds 0 or infinity, which cannot mark every measurement as not available. Remove it."
        )
    return modbus.missing


def _refuse_unused_keys(control: ControlKeys, quirks: Quirks) -> None:
    """Keys that would have no effect."""
    for key in _SUNSPEC_ONLY:
        if key in control:
            raise control.error(key, "applies only with sunspec = true. Remove it.")
    for name in sorted(quirks.write_only - set(control.given)):
        raise control.error("write_only", f"names {name}, which [control] lacks. Remove it from the list.")
    if "rewrite_revert_time" in control and "revert_time" not in control:
        raise control.error("rewrite_revert_time", "applies only with revert_time. Remove it.")


def _one_write(table: Keys, entry: GroupKeys, entries: Entries, control: Control, quirks: Quirks) -> range:
    group = entries.addresses(entry, "address", entry.count)
    if quirks.write_function == WRITE_ONE:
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
            f"has no value for register {address - group.start + entry.address}. Give it one "
            "in enable, or check the address and count.",
        )
    for step in (*control.prepare, *quirks.before_write, *quirks.after_write):
        if step.register.address in group:
            raise table.error(
                "one_write", f"holds {step.register.name}, which is also written alone. Keep one."
            )
    return group


def _refuse_layout(top: Keys, control: Keys) -> None:
    strays = [(top, key) for key in ("device", "measure") if key in top]
    strays += [(control, key) for key in control.given if key not in (*_SHARED, *_SUNSPEC_ONLY)]
    if "one_write" in control:
        raise control.error(
            "one_write", "needs a map that names the registers. Remove it, or sunspec = true."
        )
    for table, key in strays:
        raise table.error(key, "comes from the device itself when sunspec = true. Remove one of the two.")


def _identity(device: DeviceKeys) -> Identity:
    maker, model = ("".join(filter(str.isprintable, name)) for name in (device.manufacturer, device.model))
    rating_va = device.rating_kva and 1000 * device.rating_kva
    stated = frozenset(("manufacturer", "model"))
    return Identity(maker, model, rating_va=rating_va, voltage_v=device.voltage_v, stated=stated)


def _identity_registers(device: DeviceKeys, entries: Entries) -> tuple[IdentityRegister, ...]:
    named = {
        "manufacturer": device.manufacturer_register,
        "model": device.model_register,
        "serial": device.serial_register,
        "version": device.firmware_register,
    }
    return tuple(entries.identity(entry, field) for field, entry in named.items() if entry)


def _measure(measure: MeasureKeys, entries: Entries) -> dict[str, Register]:
    if not measure.given:
        raise measure.error("", "it is missing or empty. Name the registers of p, q, voltage and frequency.")
    for one, other in (("voltage", "phase_voltage"), ("current", "total_current")):
        if one in measure and other in measure:
            raise measure.error(other, f"says the same as {one}. Keep one of them.")
    found = {}
    for name in measure.given:
        entry = getattr(measure, name)
        found[name] = entries.register(entry, name) if name in _STATES else entries.measured(entry, name)
        if name in _STATES and found[name].is_float:
            raise entry.error("type", "is a float, but must be an integer type.")
    return found


def _control(control: ControlKeys, entries: Entries) -> Control:
    def registers(*names: str) -> tuple[Register, ...]:
        return tuple(entries.register(getattr(control, name), name) for name in names if name in control)

    names = _VF if any(name in control for name in _VF) else _POWERS
    if names is _VF and any(name in control for name in _POWERS):
        raise control.error("", "a device takes either p and q, or frequency and voltage. Keep one pair.")
    p, q = (getattr(control, name) for name in names[:2])
    for name in ("q", "q_revert", "q_revert_time", *_VF) if control.p_only else ():
        if name in control:
            raise control.error(name, "is not for a device that takes only a cap. Remove it, or p_only.")
    if p is None or (q is None and not control.p_only):
        raise control.error(names[1 if p else 0], "is missing. Add it, as { address = …, type = … }.")
    for entry in (p.direction, q.direction if q else None):
        if entry and "table" in entry:
            raise entry.error("table", "is only for registers that are never written. Remove it.")
    _check_combinations(control, *names[2:])
    watchdog = None
    if dog := control.watchdog:
        register = entries.register(dog, "watchdog")
        watchdog = Watchdog(register, None if dog.value is None else count_of(dog, "value", register))
    return Control(
        set_points=registers(*names[:2]),
        directions=(entries.direction(p, "p"), entries.direction(q, "q")),
        ranges=(p.range, q.range) if q else ((max(p.range[0], 0.0), p.range[1]), (0.0, 0.0)),
        revert_values=registers(*names[2:]),
        revert_times=registers("revert_time", "q_revert_time"),
        fixed_revert_s=control.revert_s,
        revert_remaining=tuple(replace(x, missing=x.number.markers) for x in registers("revert_remaining")),
        prepare=entries.steps(control.prepare),
        enable=entries.steps(control.enable),
        release=entries.steps(control.release),
        watchdog=watchdog,
        takes_vf=names is _VF,
        from_nominal=control.from_nominal,
    )


def _check_combinations(control: ControlKeys, p_revert: str, q_revert: str) -> None:
    for key, partner in ((p_revert, q_revert), (q_revert, p_revert), ("q_revert_time", "revert_time")):
        if key in control and partner not in control and not control.p_only:
            raise control.error(partner, f"is missing, and {key} needs it. Add it.")
    if "revert_s" in control and "revert_time" in control:
        raise control.error("revert_s", "is for a device whose time is fixed. Remove it, or revert_time.")
    if control.reverts_to_nominal and p_revert in control:
        raise control.error(
            "reverts_to_nominal", "is for a device with no revert values. Remove it, or them."
        )


def _obstacles(control: ControlKeys) -> Iterator[str]:
    if not control.given:
        yield "its map has no [control] table, so it takes no set-points"
        return
    if "revert_time" not in control and "revert_s" not in control:
        yield "its map has no revert timer (revert_time or revert_s), so a dead agent's set-point would stay"
    reverts = (_VF if control.frequency else _POWERS)[2 : 3 if control.p_only else 4]
    if reverts[0] not in control and not control.reverts_to_nominal:
        yield f"its map does not say what it reverts to ({' and '.join(reverts)}, or reverts_to_nominal)"
