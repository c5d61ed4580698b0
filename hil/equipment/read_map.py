"""The keys of an equipment map, and reading one. Its registers are written as in an inverter's map."""

from pathlib import Path
from typing import Annotated, Literal

from hil.devices.layout import Quirks
from hil.devices.maps.entries import Entries, count_of
from hil.devices.maps.keys import Address, Count, Counts, Entry, ModbusKeys, RegisterKeys, Type, WordOrder
from hil.devices.maps.keys import Steps as Writes
from hil.devices.registers import Register
from hil.equipment.layout import COILS, DISCRETE_INPUTS, UNITS, EquipmentLayout, Switch, Value
from hil.equipment.spec import Kind
from hil.equipment.steps import MOST_STEPS, LoadBankSteps
from hil.files.keys import File, Key, Keys
from hil.files.table import read_toml

_VALUE = ("address", "type", "word_order", "scale", "sign", "range")
_LINK = (
    "first_address",
    "word_order",
    "check_transaction_id",
    "write_function",
    "request_spacing_s",
    "connect_pause_s",
    "read_back_s",
)
_BITS = {"coil": COILS, "discrete": DISCRETE_INPUTS}
_TAKES: dict[Kind, tuple[str, ...]] = {
    "load": ("p", "q", "p_steps", "q_steps"),
    "line": ("switch",),
    "source": ("voltage", "frequency", "switch"),
}


class SwitchKeys(Keys, kw_only=True):
    address: Address
    table: Annotated[Literal["coil", "discrete", "holding", "input"], Key("The kind of register or bit")]
    type: Type = "uint16"
    word_order: WordOrder = None
    closed: Count = 1
    open: Count = 0


class StepsKeys(Keys, kw_only=True):
    address: Address
    table: Annotated[Literal["coil", "holding"], Key("Successive coils, or the bits of one register")]
    first_bit: Annotated[int, Key("In a register, that of the first step", least=0, most=15)] = 0
    sizes: Annotated[Counts, Key("What each step draws at nominal voltage, in W or var")]


class DeviceKeys(Keys, kw_only=True):
    manufacturer: Annotated[str, Key("For the reader")] = ""
    model: Annotated[str, Key("For the reader")] = ""
    sync_check: Annotated[bool, Key("Its switch closes only when both sides are in phase")] = False


class ControlKeys(Keys, kw_only=True):
    p: Annotated[Entry, Key("What a load draws at nominal voltage, in W", only=_VALUE)] = None
    q: Annotated[Entry, Key("The same, in var", only=_VALUE)] = None
    p_steps: Annotated[StepsKeys | None, Key("In place of p: a bit for each step")] = None
    q_steps: Annotated[StepsKeys | None, Key("In place of q")] = None
    voltage: Annotated[Entry, Key("Of a source, line to line, in V", only=_VALUE)] = None
    frequency: Annotated[Entry, Key("Of a source, in Hz", only=_VALUE)] = None
    switch: Annotated[SwitchKeys | None, Key("Closes and opens a line or a source")] = None
    prepare: Writes = ()
    after_write: Writes = ()


class MeasureKeys(Keys, kw_only=True):
    switch: Annotated[SwitchKeys | None, Key("The contact that shows where the switch stands")] = None


class EquipmentKeys(File, kw_only=True):
    device: DeviceKeys
    modbus: Annotated[ModbusKeys, Key("How it is spoken to", only=_LINK)]
    control: ControlKeys
    measure: MeasureKeys


def load_map(path: Path, kind: Kind) -> EquipmentLayout:
    top = EquipmentKeys.read(path, read_toml(path))
    modbus, control, takes = top.modbus, top.control, " or ".join(_TAKES[kind])
    given = [key for key in (*UNITS, "p_steps", "q_steps", "switch") if key in control]
    if not given:
        raise control.error("", f"it sets nothing. Add {takes}.")
    if stray := [key for key in given if key not in _TAKES[kind]]:
        raise control.error(stray[0], f"means nothing to a {kind}, which takes {takes}.")
    if control.switch and control.switch.table not in ("coil", "holding"):
        raise control.switch.wrong("table", '"coil" or "holding"', "Only those can be written.")
    if top.measure.switch and not control.switch:
        raise top.measure.error(
            "switch", "is given without a switch under [control]. Add that, or leave it out."
        )
    entries = Entries(modbus, None)
    plain: dict[str, RegisterKeys] = {key: getattr(control, key) for key in given if key in UNITS}
    values = {key: Value(entries.register(entry, key), entry.range) for key, entry in plain.items()}
    return EquipmentLayout(
        Quirks(
            write_function=modbus.write_function,
            request_spacing_s=modbus.request_spacing_s,
            connect_pause_s=modbus.connect_pause_s,
            read_back_s=modbus.read_back_s,
            check_transaction_id=modbus.check_transaction_id,
            prepare=entries.steps(control.prepare),
            after_write=entries.steps(control.after_write),
        ),
        {**values, **_banks(control, entries)},
        _switch(control.switch, entries),
        _switch(top.measure.switch, entries),
        top.device.sync_check,
    )


def _register(keys: SwitchKeys | StepsKeys, name: str, entries: Entries, bits: int = 1) -> Register:
    if keys.table in _BITS:
        return Register(name, entries.addresses(keys, "address", bits).start, function=_BITS[keys.table])
    place = {key: keys.given[key] for key in ("address", "table", "type", "word_order") if key in keys}
    return entries.register(RegisterKeys.read(keys.path, {"type": "uint16"} | place, keys.where), name)


def _banks(control: ControlKeys, entries: Entries) -> dict[str, LoadBankSteps]:
    """P and Q may have bits of the same register."""
    banks: dict[str, LoadBankSteps] = {}
    registers: dict[tuple[str, int], Register] = {}
    taken: set[tuple[str, int]] = set()
    for name, keys in (("p", control.p_steps), ("q", control.q_steps)):
        if keys is None:
            continue
        if name in control:
            raise control.error("", f"both {name} and {name}_steps are given. Keep one of them.")
        if keys.table == "coil" and "first_bit" in keys:
            raise keys.error("first_bit", "means nothing to coils. Give the first one's address.")
        if not 1 <= (count := len(keys.sizes)) <= MOST_STEPS - keys.first_bit:
            raise keys.error("sizes", f"has {count} steps. Give 1 to {MOST_STEPS - keys.first_bit}.")
        first = keys.address if keys.table == "coil" else 16 * keys.address + keys.first_bit
        if taken & (bits := {(keys.table, first + bit) for bit in range(count)}):
            raise keys.error("", "it shares a bit with p_steps. Check both addresses, and first_bit.")
        taken |= bits
        if (place := (keys.table, keys.address)) not in registers:
            registers[place] = _register(keys, "steps", entries, count)
        banks[name] = LoadBankSteps(registers[place], keys.sizes, keys.first_bit)
    return banks


def _switch(keys: SwitchKeys | None, entries: Entries) -> Switch | None:
    if keys is None:
        return None
    register = _register(keys, "switch", entries)
    if keys.table in _BITS:
        for key in ("closed", "open"):
            keys.within(key, 0, 1)
    closed, opened = (
        count_of(keys, key, register) if key in keys else getattr(keys, key) for key in ("closed", "open")
    )
    if closed == opened:
        raise keys.error("", f"closed and open are both {closed:g}. Give the two counts from the manual.")
    return Switch(register, closed, opened)
