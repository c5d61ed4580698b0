"""The keys of an equipment map, and reading one. Its registers are written as in an inverter's map."""

from pathlib import Path
from typing import Annotated, Literal

from hil.devices.layout import Manners
from hil.devices.maps.entries import Entries, count_of
from hil.devices.maps.keys import Address, Count, Entry, ModbusKeys, RegisterKeys, Steps, Type, WordOrder
from hil.devices.registers import Register
from hil.equipment.layout import COILS, DISCRETE_INPUTS, UNITS, Layout, Switch, Value
from hil.equipment.spec import Kind
from hil.files.keys import File, Key, Keys
from hil.files.table import read_toml

_VALUE = ("address", "type", "word_order", "scale", "sign", "range")
_LINK = (
    "first_address",
    "word_order",
    "write_function",
    "request_spacing_s",
    "connect_pause_s",
    "read_back_s",
)
_BITS = {"coil": COILS, "discrete": DISCRETE_INPUTS}
_TAKES: dict[Kind, tuple[str, ...]] = {
    "load": ("p", "q"),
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


class DeviceKeys(Keys, kw_only=True):
    manufacturer: Annotated[str, Key("For the reader")] = ""
    model: Annotated[str, Key("For the reader")] = ""
    sync_check: Annotated[bool, Key("Its switch closes only when both sides are in phase")] = False


class ControlKeys(Keys, kw_only=True):
    p: Annotated[Entry, Key("What a load draws at nominal voltage, in W", only=_VALUE)] = None
    q: Annotated[Entry, Key("The same, in var", only=_VALUE)] = None
    voltage: Annotated[Entry, Key("Of a source, line to line, in V", only=_VALUE)] = None
    frequency: Annotated[Entry, Key("Of a source, in Hz", only=_VALUE)] = None
    switch: Annotated[SwitchKeys | None, Key("Closes and opens a line or a source")] = None
    prepare: Steps = ()
    after_write: Steps = ()


class MeasureKeys(Keys, kw_only=True):
    switch: Annotated[SwitchKeys | None, Key("The contact that shows where the switch stands")] = None


class EquipmentKeys(File, kw_only=True):
    device: DeviceKeys
    modbus: Annotated[ModbusKeys, Key("How it is spoken to", only=_LINK)]
    control: ControlKeys
    measure: MeasureKeys


def load_map(path: Path, kind: Kind) -> Layout:
    top = EquipmentKeys.read(path, read_toml(path))
    modbus, control, takes = top.modbus, top.control, " or ".join(_TAKES[kind])
    given = [key for key in (*UNITS, "switch") if key in control]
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
    values: dict[str, RegisterKeys] = {key: getattr(control, key) for key in given if key in UNITS}
    return Layout(
        Manners(
            write_function=modbus.write_function,
            request_spacing_s=modbus.request_spacing_s,
            connect_pause_s=modbus.connect_pause_s,
            read_back_s=modbus.read_back_s,
            prepare=entries.steps(control.prepare),
            after_write=entries.steps(control.after_write),
        ),
        {key: Value(entries.register(entry, key), entry.range) for key, entry in values.items()},
        _switch(control.switch, entries),
        _switch(top.measure.switch, entries),
        top.device.sync_check,
    )


def _switch(keys: SwitchKeys | None, entries: Entries) -> Switch | None:
    if keys is None:
        return None
    if keys.table == "holding" or keys.table == "input":
        plain = RegisterKeys(
            path=keys.path,
            where=keys.where,
            given=keys.given,
            address=keys.address,
            table=keys.table,
            type=keys.type,
            word_order=keys.word_order,
        )
        register = entries.register(plain, "switch")
    else:
        register = Register("switch", entries.addresses(keys, "address", 1).start, function=_BITS[keys.table])
        for key in ("closed", "open"):
            keys.within(key, 0, 1)
    closed, opened = (
        count_of(keys, key, register) if key in keys else getattr(keys, key) for key in ("closed", "open")
    )
    if closed == opened:
        raise keys.error("", f"closed and open are both {closed:g}. Give the two counts from the manual.")
    return Switch(register, closed, opened)
