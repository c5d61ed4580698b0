"""Completes a map's layout with what only the device can say."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hil.devices.device import DeviceError
from hil.devices.layout import ONLY_P, SIGNATURE, Control, FixedValue, IdentityRegister, Layout, Role
from hil.devices.port import Port, Refused
from hil.devices.registers import POWERS_OF_TEN, READ_HOLDING, Register


async def describe_mapped(port: Port, layout: Layout, role: Role, may_be_emulated: bool) -> Layout:
    """Hardware is never asked for a register that its map does not name."""
    emulated = may_be_emulated and await _has_signature(port)
    control = layout.control and await _with_scale_factors(port, layout.control)
    read: dict[str, Any] = {}
    for each in layout.identity.registers:
        if text := await _read_identity(port, each, layout.quirks.max_block):
            read[each.field] = text
    identity = replace(
        layout.identity, emulated=emulated, stated=layout.identity.stated - read.keys(), **read
    )
    measure = tuple(register for register in layout.measure if role.reads(register.name))
    obstacles = (*_unlike_role(layout, role), *layout.obstacles)
    return replace(layout, identity=identity, control=control, measure=measure, obstacles=obstacles)


def _unlike_role(layout: Layout, role: Role) -> Iterator[str]:
    control = layout.control
    if role.follows:
        if layout.forms_grid or (control and control.takes_vf):
            yield 'the bench says mode = "following", but its map is that of a grid-forming device'
        return
    if not layout.forms_grid:
        yield "its map does not say that it is grid-forming (grid_forming = true in [device])"
    if control and len(control.set_points) == 1:
        yield ONLY_P


async def _read_identity(port: Port, place: IdentityRegister, max_block: int) -> str:
    """Empty if the device refuses the read or has no value there. The record then says "not read"."""
    register = place.register
    end, data = register.address + (place.text_registers or register.number.words), b""
    try:
        for start in range(register.address, end, max_block):
            data += await port.read(register.function, start, min(max_block, end - start))
    except Refused:
        return ""
    if place.text_registers:
        return "".join(filter(str.isprintable, data.replace(b"\xff", b"").decode(errors="replace"))).strip()
    count = register.unpack(data)
    if count in register.number.markers or not math.isfinite(count):
        return ""
    return f"{count:g}" if register.is_float else str(count)


async def _has_signature(port: Port) -> bool:
    address, content = SIGNATURE
    try:
        return await port.read(READ_HOLDING, address, len(content) // 2) == content
    except Refused:
        return False


async def _with_scale_factors(port: Port, control: Control) -> Control:
    """The factors of set-points are read once; from then on, the audit watches them."""
    constants: dict[int, FixedValue] = {}

    async def fixed(register: Register) -> Register:
        if register.scale_address is None:
            return register
        if register.scale_address not in constants:
            factor = Register(f"the scale factor of {register.name}", register.scale_address, "int16")
            exponent = factor.unpack(await port.read(READ_HOLDING, factor.address, 1))
            if exponent not in POWERS_OF_TEN:
                raise DeviceError(
                    f"{port.name}: {factor.name} reads {exponent}, which is no power of ten from -10 to 10; "
                    "check scale_register in the map"
                )
            constants[factor.address] = FixedValue(factor, exponent)
        return register.with_exponent(int(constants[register.scale_address].count))

    set_points = tuple([await fixed(register) for register in control.set_points])
    revert_values = tuple([await fixed(register) for register in control.revert_values])
    return replace(
        control, set_points=set_points, revert_values=revert_values, constants=(*constants.values(),)
    )
