"""Reads which set-points a device is following, whoever wrote them."""

from __future__ import annotations

import math

from hil.devices.device import SetPoint
from hil.devices.layout import Control, Quirks
from hil.devices.port import Port


async def registers_in_force(port: Port, control: Control, quirks: Quirks) -> SetPoint | None:
    """In the units of the set-points' registers. None if they cannot be read, or are not being followed."""
    unreadable = control.unreadable(quirks)
    values = [*control.set_points, *(each.register for each in control.directions if each)]
    if any(register.address in unreadable for register in values):
        return None
    enables = [each for each in (*control.prepare, *control.enable) if each.check]
    found: dict[int, bytes] = {}
    for block in quirks.blocks({*values, *(each.register for each in enables)}):
        data = await port.read(block.function, block.address, block.count)
        found |= {register.address: block.words(data, register.addresses) for register in block.registers}
    # Arming may write an enable twice, first off and then on. The last write counts.
    armed = {each.register.address: each.register.pack(each.count) for each in enables}
    if any(found[address] != data for address, data in armed.items()):
        return None
    amounts = [0.0, 0.0]
    for channel, register in enumerate(control.set_points):
        direction = control.directions[channel]
        count = register.unpack(found[register.address])
        if count in register.missing or not math.isfinite(count):
            return None
        if direction and direction.register.unpack(found[direction.register.address]) == direction.negative:
            count = -count
        amounts[channel] = count * register.scale
    return SetPoint(*amounts)
