"""The reasons against arming, and what arming cannot check, for SunSpec and mapped devices alike."""

from __future__ import annotations

from collections.abc import Iterator

from hil.devices.device import Reading
from hil.devices.layout import WIRINGS, WRITTEN, Control, Layout, Role
from hil.devices.poll import Values, read_values
from hil.devices.port import Port
from hil.devices.registers import WRITE_ONE
from hil.devices.timer import too_coarse
from hil.files.per_unit import Base

_QUANTITIES = ("active power", "reactive power", "voltage", "frequency")
_NEAR_NOMINAL = 0.2
"""A frequency or voltage that a running inverter was given is within this share of the nominal one."""


def obstacles(layout: Layout, resolution: Reading, rating_va: float, base: Base | None) -> Iterator[str]:
    """`base` is the bench's, if there is one."""
    if lacking := [name for name, step in zip(_QUANTITIES, resolution, strict=False) if step is None]:
        yield f"it reports no {', '.join(lacking)}"
    if layout.identity.rating_va is None and not layout.identity.emulated:
        yield "it gives no rating to check a bench against (model 702, or rating_kva in a map)"
    if base and base.phases != bench_phases(layout):
        yield _other_wiring(layout, base)
    quirks, control = layout.quirks, layout.control or Control(())
    if not quirks.cyclic_writes:
        yield "its map forbids cyclic writes (cyclic_writes = false), and an agent writes all the time"
    for register in control.set_points:
        if not control.takes_vf and register.count(rating_va) is None and register.count(-rating_va) is None:
            yield f"{register.name} cannot hold the rating of {rating_va:g} VA"
        if quirks.write_function == WRITE_ONE and register.number.words > 1 and not quirks.after_write:
            yield (
                f"function 6 would write {register.name} in pieces, and the device could act on half of a "
                "value; name a 16-bit register, or the after_write step that makes the device take it"
            )


def bench_phases(layout: Layout) -> int:
    """The `base.phases` that suits a device. A split phase is one phase with a tap in its middle."""
    return 3 if layout.phases == 3 else 1


def wiring(layout: Layout) -> str:
    return next(name for name, phases in WIRINGS.items() if phases == layout.phases)


def _other_wiring(layout: Layout, base: Base) -> str:
    source = "wiring under [device] in its map"
    if layout.models:
        source = "ACType" if 701 in layout.models else "its SunSpec model"
    kind = "three-phase" if base.phases == 3 else "one-phase"
    return (
        f"it is not a {kind} device, but {wiring(layout)} ({source}), and the bench has base.phases = "
        f"{base.phases}, so its current would be misjudged"
    )


async def unchecked(port: Port, layout: Layout, control: Control) -> list[str]:
    doubts = list(layout.unchecked)
    if not layout.wiring_known:
        doubts.append(f"it does not say how it is wired (ACType), and is taken as {wiring(layout)}")
    if hidden := [name for name in WRITTEN if name in layout.quirks.write_only]:
        doubts.append(
            f"{', '.join(hidden)} cannot be read back (write_only), so a write that the device drops or "
            "another controller changes goes unnoticed"
        )
    shown = await read_values(port, layout.quirks.blocks(control.revert_remaining))
    if all(left is None for left in shown.values()) or too_coarse(control):
        doubts.append(
            "it does not show its revert timer counting; the commission command tests that it reverts"
        )
    return doubts


def taken_on_trust(role: Role, first: Values) -> Iterator[str]:
    """What the bench says of a device, and the device does not confirm. `first` is one read of it."""
    if role.battery and first.get("soc") is None:
        yield (
            "it reports no state of charge (model 713, 802 or 124, or soc in a map), so the bench's "
            "soc_percent is taken on trust"
        )
    if role.curves:
        yield f"the points of its {' and '.join(sorted(role.curves))} are not compared with the bench's"


async def held_set_points(
    port: Port, layout: Layout, control: Control, nominal: tuple[float | None, float | None]
) -> tuple[list[str], list[str]]:
    """Compares the frequency and voltage that a device was last given with the `nominal` ones.

    A wrong scale would put even the safe set-point far outside the limits. Gives obstacles, and doubts.
    """
    unreadable, wrong, doubts = control.unreadable(layout.quirks), [], []
    readable = [register for register in control.set_points if register.address not in unreadable]
    values = await read_values(port, layout.quirks.blocks(readable))
    for register, usual, unit in zip(control.set_points, nominal, ("Hz", "V"), strict=True):
        held, name = values.get(register.name), register.name
        if not usual or (held is not None and abs(held / usual + control.from_nominal - 1) <= _NEAR_NOMINAL):
            continue
        never_set = held is not None and register.count(held) in (0, *register.number.markers)
        if held is None or (never_set and control.enable):
            doubts.append(f"its {name} set-point shows no value; its scale or from_nominal may be wrong")
        else:
            wrong.append(
                f"its {name} set-point holds {held:.5g} {unit}{' from nominal' * control.from_nominal}, "
                f"where {usual:.5g} {unit} is nominal; check its scale, and from_nominal, in the map"
            )
    return wrong, doubts
