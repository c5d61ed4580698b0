"""A SunSpec device's layout: measurements from model 701, or else from 101 to 103 or 111 to 113."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from hil.devices.device import DeviceError
from hil.devices.layout import EMULATOR, ONLY_P, Control, FixedValue, Identity, Layout, Quirks, Role
from hil.devices.meter import GRID_FORMING, LINE_VOLTAGES, PHASE_CURRENTS, PHASE_VOLTAGES
from hil.devices.port import Port
from hil.devices.registers import Register
from hil.devices.sunspec import cap
from hil.devices.sunspec.competing import LEGACY_POINTS, CompetingFunctions
from hil.devices.sunspec.competing import POINTS as COMPETING_POINTS
from hil.devices.sunspec.control import POINTS as CONTROL_POINTS
from hil.devices.sunspec.control import control_of, setting
from hil.devices.sunspec.models import PHASOR, PHASOR_STEPS, Model, points
from hil.devices.sunspec.scan import Chain, scan
from hil.errors import InputError

_MEASURING = (701, 103, 102, 101, 113, 112, 111)
_EACH_PHASE = (*LINE_VOLTAGES, *PHASE_VOLTAGES, *PHASE_CURRENTS)
_COMMON = {"p": "W", "frequency": "Hz", "total_current": "A"}
_POINTS_701 = {
    **_COMMON,
    "q": "Var",
    "voltage": "LLV",
    "phase_voltage": "LNV",
    "alarm": "Alrm",
    "mode": "DERMode",
    "on": "St",
    "state": "InvSt",
    "connection": "ConnSt",
    **dict(
        zip(_EACH_PHASE, ("VL1L2", "VL2L3", "VL3L1", "VL1", "VL2", "VL3", "AL1", "AL2", "AL3"), strict=True)
    ),
}
_POINTS_10X = {
    **_COMMON,
    "q": "VAr",
    "alarm": "Evt1",
    "state": "St",
    **dict(zip(LINE_VOLTAGES, ("PPVphAB", "PPVphBC", "PPVphCA"), strict=True)),
    **dict(zip(PHASE_VOLTAGES, ("PhVphA", "PhVphB", "PhVphC"), strict=True)),
    **dict(zip(PHASE_CURRENTS, ("AphA", "AphB", "AphC"), strict=True)),
}
_RUNNING = ("ON", "RUNNING", "MPPT", "THROTTLED", "CONNECTED")
_SETTINGS = ("VAMax", "WMax", "VarMaxInj", "VarMaxAbs", "VNom")
_ENERGY_SOURCE = {"soc": ((713, "SoC"), (802, "SoC"), (124, "ChaState")), "available": ((122, "WAval"),)}
_POSSIBLE_HZ = (10, 1000)


class WordOrder(DeviceError):
    """The device has the other word order."""


async def describe(port: Port, quirks: Quirks, role: Role, fine: bool = False) -> Layout:
    """`fine` takes the emulator's finer voltage and frequency in place of those of model 701."""
    chain = await scan(port, quirks)
    meter = await chain.first_of(_MEASURING, {*_POINTS_701.values(), *_POINTS_10X.values(), "ACType"})
    ratings = await chain.first_of([702], [name + end for name in _SETTINGS for end in ("", "Rtg")])
    controls = await chain.first_of([704], [*CONTROL_POINTS, *COMPETING_POINTS, *cap.POINTS * role.follows])
    commands = await chain.first_of([715], ["LocRemCtl", "DERHb", "ControllerHb"])
    identity, legacy = await _identity(chain, ratings), None
    control, obstacles, doubts = control_of(controls, ratings, commands, quirks)
    if role.follows:
        legacy = await chain.first_of([123], [*cap.LEGACY_POINTS, *LEGACY_POINTS])
        if control is None or quirks.p_only:
            control, obstacles, doubts = await cap.cap_control(chain, controls, legacy)
        if control and control.uncapped_w and not quirks.after_write:
            # Many devices take a new cap of model 123 only when its enable is written again.
            quirks = replace(quirks, after_write=control.enable)
    elif quirks.p_only:
        obstacles.append(ONLY_P)
    own = [step.register.address for step in control.enable] if control else []
    competing = CompetingFunctions(quirks.tolerate, role.curves, own)
    await competing.look_for(chain, controls, commands, legacy)
    energy_source = await _energy_source(chain, role)
    # Some devices refuse a read that spans two models. The emulator's are laid out to be read so.
    holes = frozenset(chain.holes if identity.emulated else chain.holes | chain.starts)
    quirks = replace(quirks, holes=holes, max_block=chain.max_block)
    obstacles += competing.obstacles
    if chain.flaw and not (meter and (legacy or (ratings and controls))):
        obstacles.insert(0, f"its chain of models may be cut short: {chain.flaw}")
    elif chain.flaw:
        doubts.append(f"its chain of models may be cut short, and hide a curve: {chain.flaw}")
    layout = Layout(
        identity, (), control, quirks, models=chain.ids, unchecked=(*doubts, *competing.tolerated)
    )
    if meter is None:
        lack = "it has no inverter model (701, 101 to 103 or 111 to 113), so nothing can be measured"
        return replace(layout, obstacles=(*obstacles, lack))
    names = _POINTS_701 if meter.id == 701 else _POINTS_10X
    _check_word_order(port, meter)
    # An inverter that forms an island is right to report that it is off the grid.
    forming = meter.id == 701 and (meter.count("DERMode") or 0) & GRID_FORMING
    names = {
        name: point
        for name, point in names.items()
        if meter.has(point) and not (forming and name == "connection")
    }
    measure, constants = _measure(port, meter, names, quirks)
    measure |= energy_source
    if commands is not None and commands.count("DERHb") is not None:
        measure["heartbeat"] = commands.register("DERHb")
    if identity.emulated and (phasor := await chain.first_of([PHASOR], PHASOR_STEPS)):
        extra = {"angle": "Ang"} | ({"voltage": "LLV", "frequency": "Hz"} if fine else {})
        measure |= {name: phasor.register(point).times(PHASOR_STEPS[point]) for name, point in extra.items()}
    if control is not None:
        _check_steps(port, control, quirks)
        control = replace(
            control,
            prepare=(*quirks.prepare, *control.prepare),
            constants=(*control.constants, *competing.settings, *sorted(constants, key=repr)),
        )
    known, phases = points(meter.id), _phases(meter)
    if phases == 2 and identity.voltage_v and _names_one_leg(meter, identity.voltage_v):
        layout = replace(layout, identity=replace(identity, voltage_v=2 * identity.voltage_v))
    return replace(
        layout,
        measure=tuple(replace(register, name=name) for name, register in measure.items()),
        control=control,
        phases=phases or 3,
        wiring_known=phases is not None,
        running={
            name: frozenset(value for symbol, value in known[point].symbols.items() if symbol in _RUNNING)
            for name, point in names.items()
            if name in ("on", "state", "connection")
        },
        alarm_names={bit: name for name, bit in known["Alrm" if meter.id == 701 else "Evt1"].symbols.items()},
        obstacles=(*obstacles, *(_not_following(bool(forming)) if role.follows else _not_forming(meter))),
        forms_grid=bool(forming),
        harmless_alarms=1 << known["Alrm"].symbols["GRID_DISCONNECT"] if forming else 0,
    )


async def _identity(chain: Chain, ratings: Model | None) -> Identity:
    maker, model, serial, version = await read_names(chain)
    rating_va = setting(ratings, "VAMax") or setting(ratings, "WMax")
    if rating_va is None and (nameplate := await chain.first_of([120], ["VARtg", "WRtg"])):
        rating_va = nameplate.value("VARtg") or nameplate.value("WRtg") or None
    emulated = (maker, model) == EMULATOR
    return Identity(maker, model, serial, version, rating_va, setting(ratings, "VNom"), emulated)


async def read_names(chain: Chain) -> tuple[str, str, str, str]:
    """The maker, the model, the serial number and the firmware's version."""
    common = await chain.first_of([1], ["Mn", "Md", "SN", "Vr"])
    maker, model, serial, version = (common.text(name) if common else "" for name in ("Mn", "Md", "SN", "Vr"))
    return maker, model, serial, version


async def _energy_source(chain: Chain, role: Role) -> dict[str, Register]:
    """The registers of the state of charge and of the available power, where they are wanted and work."""
    found = {}
    for name, places in _ENERGY_SOURCE.items():
        for number, point in places if role.reads(name) else ():
            model = await chain.first_of([number], [point], sparse=True)
            if model and model.value(point) is not None:
                register = model.register(point)
                fits = len(register.span) <= chain.max_block and chain.holes.isdisjoint(register.span)
                found[name] = register if fits else register.with_exponent(model.exponent(point) or 0)
                break
    return found


def _check_word_order(port: Port, meter: Model) -> None:
    """The frequency and the mode take two words each, and make sense in only one order."""

    def sense(model: Model) -> int:
        hertz = model.value("Hz")
        if model.has("Hz") and model.register("Hz").is_float:
            hertz = model.count("Hz")
        low, high = _POSSIBLE_HZ
        return (hertz is not None and low <= hertz <= high) + (0 < (model.count("DERMode") or 0) < 0x100)

    other = replace(meter, low_word_first=not meter.low_word_first)
    if not sense(meter) and sense(other):
        order = "low-first" if other.low_word_first else "high-first"
        raise WordOrder(
            f"{port.name}: its 32-bit values make sense only in the other word order; give it a map with "
            f'sunspec = true, and word_order = "{order}" under [modbus]'
        )


def _measure(
    port: Port, meter: Model, names: Mapping[str, str], quirks: Quirks
) -> tuple[dict[str, Register], set[FixedValue]]:
    """The registers, and the scale factors that had to be taken as constant to fit its requests."""
    measure, constants = {}, set()
    for name, point in names.items():
        register = meter.register(point)
        span = register.span
        holed = not quirks.holes.isdisjoint(span)
        gap = len(span) - register.number.words - 1
        if holed or len(span) > quirks.max_block or (meter.id == 701 and gap > quirks.max_gap):
            factor, exponent = points(meter.id)[point].scale_factor or "", meter.exponent(point)
            if meter.id != 701:
                raise DeviceError(
                    f"{port.name}: {point} and its changing scale factor do not fit into one request; "
                    + (
                        "it refuses the registers between them"
                        if holed
                        else f"raise max_block in the map to {len(span)}"
                    )
                )
            if exponent is None:
                continue
            register = register.with_exponent(exponent)
            constants.add(FixedValue(meter.register(factor), exponent))
        measure[name] = register
    return measure, constants


def _check_steps(port: Port, control: Control, quirks: Quirks) -> None:
    """A map's own writes may repeat an enable, but must not touch what safety rests on."""
    enables = [step.register for step in control.enable]
    others = [step.register for step in (*control.prepare, *control.constants)]
    guarded = [*control.set_points, *control.revert_values, *control.revert_times, *others]
    for step in (*quirks.prepare, *quirks.before_write, *quirks.after_write):
        written = step.register.addresses
        for register in (*guarded, *(each for each in enables if each.addresses != written)):
            if set(written) & set(register.addresses):
                raise InputError(
                    f"{port.name}: the map's write to {step.register.name} would overwrite {register.name}; "
                    "check its address and type, and first_address"
                )


def _phases(meter: Model) -> int | None:
    if meter.id != 701:
        return meter.id % 10
    wiring = meter.count("ACType")
    return None if wiring is None else {0: 1, 1: 2}.get(wiring, 3)


def _names_one_leg(meter: Model, nominal_v: float) -> bool:
    """Whether a split-phase device gives its nominal voltage as 120 V, and not as 240 V."""
    across = meter.value("LLV") or 2 * (meter.value("LNV") or 0) if meter.id == 701 else 0
    return across > 1.5 * nominal_v


def _not_following(forming: bool) -> Iterator[str]:
    if forming:
        yield 'the bench says mode = "following", but it is grid-forming (bit 1 of DERMode is set)'


def _not_forming(meter: Model) -> Iterator[str]:
    mode = meter.count("DERMode")
    if meter.id != 701:
        yield "it has no model 701, so it does not say that it is grid-forming"
    elif mode is None:
        yield "it does not say that it is grid-forming (DERMode is not implemented)"
    elif not mode & GRID_FORMING:
        yield "it is not grid-forming (bit 1 of DERMode is clear)"
