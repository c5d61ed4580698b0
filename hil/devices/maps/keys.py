"""Every key of a register map."""

import math
from typing import Annotated, Literal

from hil.devices.layout import WIRINGS, WRITTEN, Quirks
from hil.devices.registers import LONGEST_READ, TYPES
from hil.devices.sunspec.competing import TOLERABLE
from hil.files.keys import File, Key, Keys, Pair

_PLAIN = ("address", "type", "word_order")
_STATE = (*_PLAIN, "table")
_TIME = (*_PLAIN, "scale")
_SCALED = (*_TIME, "scale_register", "sign")
_MEASURED = (*_SCALED, "table", "missing")
_POWER = (*_SCALED, "percent")

Address = Annotated[int, Key("Counted from modbus.first_address")]
Type = Annotated[str, Key("How the number is kept", choices=tuple(TYPES))]
WordOrder = Annotated[
    Literal["high-first", "low-first"] | None, Key("The order of the words of a number wider than 16 bits")
]
Count = Annotated[int | float, Key("As the register holds it, unscaled")]
Counts = tuple[int | float, ...]


class PlaceKeys(Keys, kw_only=True):
    address: Address
    type: Type = "uint16"
    word_order: WordOrder = None
    table: Annotated[Literal["holding", "input"], Key("The kind of register")] = "holding"


class DirectionKeys(PlaceKeys, kw_only=True):
    positive: Count
    negative: Count


class StepKeys(PlaceKeys, kw_only=True):
    value: Count
    check: Annotated[bool, Key("false for a trigger or a pass code that does not read back")] = True


class RegisterKeys(PlaceKeys, kw_only=True):
    type: Type
    scale: Annotated[float, Key("value = count × scale", least=1e-12, most=1e12)] = 1.0
    scale_register: Annotated[int | None, Key("Address of a power of ten that also multiplies it")] = None
    sign: Annotated[Literal[1, -1], Key("-1 reverses the sign")] = 1
    percent: Annotated[bool, Key("The value is in percent of rating_kva, or else of the bench's rating")] = (
        False
    )
    direction: Annotated[DirectionKeys | None, Key("A register that holds the sign")] = None
    range: Annotated[Pair, Key("What the device takes, in SI units, if that is less than the type holds")] = (
        -math.inf,
        math.inf,
    )
    missing: Annotated[Counts | None, Key("Counts that mean no measurement")] = None
    values: Annotated[Counts, Key("The states in which the inverter runs")] = ()
    ignore: Annotated[int, Key("Bits that are no alarm", least=0, most=2**64 - 1)] = 0
    value: Count | None = None


class IdentityKeys(PlaceKeys, kw_only=True):
    text_registers: Annotated[
        int | None, Key("For text: how many registers, of two characters each", least=1, most=64)
    ] = None


class GroupKeys(Keys, kw_only=True):
    address: Address
    count: Annotated[int, Key("How many registers", least=2, most=123)]


Entry = RegisterKeys | None
Steps = Annotated[
    tuple[StepKeys, ...], Key("Fixed writes, in order", most=32, only=(*_PLAIN, "value", "check"))
]


class DeviceKeys(Keys, kw_only=True):
    manufacturer: Annotated[str, Key("For reports")] = ""
    model: Annotated[str, Key("For reports")] = ""
    manufacturer_register: Annotated[
        IdentityKeys | None, Key("Where the device gives its maker, for the record")
    ] = None
    model_register: Annotated[IdentityKeys | None, Key("Where it gives its model")] = None
    serial_register: Annotated[IdentityKeys | None, Key("Where it gives its serial number")] = None
    firmware_register: Annotated[IdentityKeys | None, Key("Where it gives its firmware's version")] = None
    rating_kva: Annotated[float | None, Key("Needed to arm hardware", least=1e-3, most=1e7)] = None
    voltage_v: Annotated[float | None, Key("Nominal, line to line", above=0)] = None
    grid_forming: Annotated[bool, Key("Needed to arm hardware that forms the grid")] = False
    wiring: Annotated[str, Key("How it is connected", choices=tuple(WIRINGS))] = "three-phase"


class ModbusKeys(Keys, kw_only=True):
    first_address: Annotated[
        Literal[0, 1] | None, Key("0 if the addresses are those on the wire, or 1 if they count from 1")
    ] = None
    word_order: WordOrder = None
    write_function: Annotated[Literal[6, 16], Key("The Modbus function that writes")] = 16
    max_block: Annotated[int, Key("Most registers in one read", least=4, most=LONGEST_READ)] = LONGEST_READ
    max_gap: Annotated[
        int | None,
        Key(
            "Most unnamed registers that one read may bridge; by default 0, or 125 with sunspec",
            least=0,
            most=LONGEST_READ,
        ),
    ] = None
    request_spacing_s: Annotated[
        float, Key("Least time from a reply to the next request", least=0, most=10)
    ] = 0.0
    cyclic_writes: Annotated[bool, Key("false for a device that keeps set-points in flash")] = True
    connect_pause_s: Annotated[
        float, Key("Time from each new connection to its first request", least=0, most=30)
    ] = 0.0
    read_back_s: Annotated[float, Key("How late a write may show", least=0, most=10)] = Quirks.read_back_s
    check_transaction_id: Annotated[bool, Key("false for a device that answers with another id")] = True
    missing: Annotated[Counts, Key("The maker's own markers for no measurement")] = ()


class MeasureKeys(Keys, kw_only=True):
    p: Annotated[Entry, Key("In W", only=(*_MEASURED, "percent", "direction"))] = None
    q: Annotated[Entry, Key("In var", only=(*_MEASURED, "percent", "direction"))] = None
    voltage: Annotated[Entry, Key("Line to line, in V", only=_MEASURED)] = None
    phase_voltage: Annotated[Entry, Key("Phase to neutral, in V", only=_MEASURED)] = None
    frequency: Annotated[Entry, Key("In Hz", only=_MEASURED)] = None
    current: Annotated[Entry, Key("In each phase, in A", only=_MEASURED)] = None
    total_current: Annotated[Entry, Key("The sum of the phases, in A", only=_MEASURED)] = None
    angle: Annotated[Entry, Key("From the reference inverter's, in rad", only=_MEASURED)] = None
    running: Annotated[Entry, Key("The inverter's state", only=(*_STATE, "values"))] = None
    alarm: Annotated[Entry, Key("Zero means no alarm", only=(*_STATE, "ignore"))] = None
    heartbeat: Annotated[Entry, Key("Rises at least once a second", only=_STATE)] = None
    soc: Annotated[Entry, Key("A battery's state of charge, in percent", only=_MEASURED)] = None
    available: Annotated[Entry, Key("What sun or wind could give, in W", only=(*_MEASURED, "percent"))] = None


class ControlKeys(Keys, kw_only=True):
    p: Annotated[Entry, Key("The set-point, in W", only=(*_POWER, "direction", "range"))] = None
    q: Annotated[Entry, Key("The set-point, in var", only=(*_POWER, "direction", "range"))] = None
    p_only: Annotated[bool, Key("A following inverter that takes only a cap on P")] = False
    p_revert: Annotated[Entry, Key("The P that it returns to when its timer ends", only=_POWER)] = None
    q_revert: Annotated[Entry, Key("The Q that it returns to when its timer ends", only=_POWER)] = None
    frequency: Annotated[Entry, Key("In place of p: the set-point in Hz", only=(*_SCALED, "range"))] = None
    voltage: Annotated[Entry, Key("In place of q: in V, line to line", only=(*_SCALED, "range"))] = None
    frequency_revert: Annotated[Entry, Key("In place of p_revert", only=_SCALED)] = None
    voltage_revert: Annotated[Entry, Key("In place of q_revert", only=_SCALED)] = None
    from_nominal: Annotated[
        bool,
        Key("Frequency, voltage and their revert values are differences from nominal", needs="frequency"),
    ] = False
    reverts_to_nominal: Annotated[bool, Key("It returns to the bench's nominal set-points itself")] = False
    revert_time: Annotated[Entry, Key("The timer, in s", only=_TIME)] = None
    q_revert_time: Annotated[Entry, Key("A second timer, for Q", only=_TIME)] = None
    revert_s: Annotated[float | None, Key("For a device whose timeout is fixed", above=0)] = None
    revert_remaining: Annotated[Entry, Key("Time left, in s", only=(*_TIME, "table"))] = None
    watchdog: Annotated[Entry, Key("Gets its value, or a rising count", only=(*_PLAIN, "value"))] = None
    prepare: Steps = ()
    enable: Steps = ()
    release: Steps = ()
    before_write: Steps = ()
    after_write: Steps = ()
    one_write: Annotated[GroupKeys | None, Key("Registers that are only ever written together")] = None
    write_only: Annotated[
        tuple[str, ...], Key("Set-points and revert settings that cannot be read back", choices=WRITTEN)
    ] = ()
    rewrite_revert_time: Annotated[bool, Key("false writes the revert time only when arming")] = True
    vars_mode: Annotated[Literal[3, 4] | None, Key("SunSpec only: VarSetMod's absolute mode")] = None
    tolerate: Annotated[tuple[str, ...], Key("SunSpec only: what may stay on", choices=TOLERABLE)] = ()


class MapKeys(File, kw_only=True):
    sunspec: Annotated[bool, Key("true leaves the layout to SunSpec discovery")] = False
    device: DeviceKeys
    modbus: ModbusKeys
    measure: MeasureKeys
    control: ControlKeys
