"""Which numbers in a measurement register are no measurement: markers, impossible values and torn ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from hil.devices.layout import Layout
from hil.devices.poll import Values, read_steps
from hil.devices.port import Port
from hil.devices.registers import Register

_HALF_WORD = 0x8000


class _Quantity(NamedTuple):
    """Its levels are multiples of the rated or nominal value."""

    words: str
    unit: str
    usual: float
    """An inverter stays below this."""
    possible: float
    """No inverter reaches this, even in a fault."""
    negligible: float
    """An error of this size cannot matter."""


_POWER = _Quantity("power", "", 1.5, 5.0, 0.02)
_QUANTITIES = {
    "p": _POWER._replace(words="active power", unit="W"),
    "q": _POWER._replace(words="reactive power", unit="var"),
    "voltage": _Quantity("voltage", "V", 1.25, 2.0, 0.005),
    "frequency": _Quantity("frequency", "Hz", 1.25, 2.0, 0.002),
    "current": _Quantity("current", "A", 1.5, 10.0, 0.02),
}
_NEGLIGIBLE_ANGLE_RAD = math.radians(1)


class Nominal(NamedTuple):
    """What a device's readings are compared with, in the order of a `Reading`. None where it is unknown."""

    p: float | None
    q: float | None
    voltage: float | None
    """Line to line."""
    frequency: float | None
    current: float | None
    """In each phase."""
    angle: float | None = None
    """Its largest size, in rad. It serves only to find torn values."""

    def of(self, register: Register, phases: int) -> float | None:
        """In the terms of that register, which may hold a phase's voltage or the sum of the currents."""
        name, kind = register.name, quantity_of(register)
        if name == "angle":
            return self.angle
        level: float | None = getattr(self, kind) if kind else None
        if level and kind == "voltage" and name in ("phase_voltage", "voltage_a", "voltage_b", "voltage_c"):
            return level / (math.sqrt(3) if phases == 3 else phases)
        return level * phases if level and name == "total_current" else level


def quantity_of(register: Register) -> str | None:
    """None for a state, a direction, a heartbeat or an angle."""
    if register.name in ("p", "q"):
        return register.name
    return next((kind for kind in ("voltage", "frequency", "current") if kind in register.name), None)


async def first_read(port: Port, layout: Layout, nominal: Nominal) -> tuple[Layout, Values, Values]:
    """The layout with every marker that applies, and one read of all its measurements and their steps."""
    measure = [_with_named_markers(each, layout.quirks.missing) for each in layout.measure]
    first, steps = await read_steps(port, layout.quirks.blocks(measure))
    if not layout.identity.emulated:  # The emulator's highest count is a saturated measurement.
        measure = [
            _with_makers_markers(each, steps[each.name], nominal.of(each, layout.phases)) for each in measure
        ]
        for each in measure:
            value, step = first[each.name], steps[each.name]
            if (
                value
                and step
                and not each.is_float
                and round(value / math.copysign(step, each.scale)) in each.missing
            ):
                first[each.name] = steps[each.name] = None
    return replace(layout, measure=tuple(measure)), first, steps


def _with_named_markers(register: Register, named: Iterable[float]) -> Register:
    """Adds those of a map's "not available" markers that suit the register's width and type."""
    number, markers = register.number, set()
    span = 2 ** (16 * number.words)
    for count in named if quantity_of(register) else ():
        if register.is_float:
            if abs(count) <= number.high and (type(count) is float or count < 0):
                markers.add(register.unpack(register.pack(count)))
        elif count % 1 == 0 and (count < 0 or span >> 16 <= count < span):
            markers.add(count - span if count > number.high else count)
    return replace(register, missing=register.missing | markers)


def _with_makers_markers(register: Register, step: float | None, nominal: float | None) -> Register:
    """Adds 0x7FFF, or its like in a wider type, which several makers use for "not available".

    In a signed register it is either that or an overflow. In an unsigned one, it and 0x8000 are markers only
    if they lie above what an inverter usually reaches. A map's own list of markers stays as it is.
    """
    kind, number = quantity_of(register), register.number
    if not kind or register.is_float or not register.missing >= number.markers:
        return register
    middle = 2 ** (16 * number.words - 1)
    if number.low:
        return replace(register, missing=register.missing | {middle - 1})
    if nominal and middle * (step or math.inf) <= _QUANTITIES[kind].usual * nominal:
        return register
    return replace(register, missing=register.missing | {middle - 1, middle})


def impossible(values: Iterable[float | None], nominal: Nominal) -> str | None:
    """Names the first of a reading's values that no inverter gives."""
    for each, value, level in zip(_QUANTITIES.values(), values, nominal, strict=False):
        negative = value is not None and value < 0 and each.unit in ("V", "Hz")
        if value is not None and level and (negative or abs(value) > each.possible * level):
            return (
                f"its {each.words} reads {value:.6g} {each.unit}, which is impossible for a nominal "
                f'{level:.6g}. If that means "not available", name the count as `missing` in its map; '
                "otherwise check the register, scale and word_order"
            )
    return None


class TearCheck:
    """A device may update a 32-bit value between the two words of one reply.

    The result is off by a whole count of the high word: −3 going to +3 reads as −65533 or +65533. So a value
    that has jumped by half of such a count must be seen again before it is believed.
    """

    def __init__(self, name: str, jump: float, nominal: float, first: float | None) -> None:
        self.name, self.jump, self.last = name, jump, first
        self.confirmations = 2 if jump > nominal / 2 else 1
        """A jump so large is hardly ever true, so it must be seen twice more."""

    @staticmethod
    def of(register: Register, first: Values, steps: Values, nominal: float | None) -> TearCheck | None:
        """None if it is one word long, or a torn value would be nearly right."""
        kind, step = quantity_of(register), steps.get(register.name)
        if not nominal or register.number.words == 1:
            return None
        negligible = _QUANTITIES[kind].negligible * nominal if kind else _NEGLIGIBLE_ANGLE_RAD
        if register.is_float:
            # The high word of a float32 near 50 or 60 counts 0.25 Hz. Elsewhere it counts under 1%.
            jump = negligible if kind == "frequency" else None
        else:
            jump = _HALF_WORD * (step or abs(register.scale))
        if jump is None or 2 * jump < negligible:
            return None
        return TearCheck(register.name, jump, nominal, first.get(register.name))

    def agrees(self, one: float | None, other: float | None) -> bool:
        return one is None or other is None or abs(one - other) < self.jump

    def believes(self, reads: list[float | None]) -> bool:
        """Whether the last of these reads, made one after the other, can be used."""
        latest, before = reads[-1], reads[-1 - self.confirmations : -1]
        confirmed = len(before) == self.confirmations and all(self.agrees(latest, each) for each in before)
        return confirmed or self.agrees(latest, self.last)
