"""Reads a real meter: a SunSpec one, or one with a register map like an inverter's. It never writes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from hil.devices.connect import Devices
from hil.devices.device import DeviceError
from hil.devices.driver import Driver
from hil.devices.layout import Identity, Layout, Quirks, Role
from hil.devices.maps.describe import describe_mapped
from hil.devices.maps.read import load_map
from hil.devices.meter import PHASE_VOLTAGES
from hil.devices.plausible import Nominal
from hil.devices.port import Port
from hil.devices.sunspec.describe import read_names
from hil.devices.sunspec.scan import scan
from hil.equipment.spec import MeterSpec
from hil.errors import InputError

_MODELS = (213, 214, 212, 211, 203, 204, 202, 201)
_POINTS = {
    "p": "W",
    "q": "VAR",
    "frequency": "Hz",
    "voltage": "PPV",
    "phase_voltage": "PhV",
    **dict(zip(PHASE_VOLTAGES, ("PhVphA", "PhVphB", "PhVphC"), strict=True)),
}


def open_meter(spec: MeterSpec, pool: Devices, site_va: float) -> Driver:
    """Nothing is sent until its `connect`. `site_va` is the sum of the inverters' ratings, and no limit."""
    assert spec.url
    levels = Nominal(site_va, site_va, spec.base.voltage_v, spec.base.frequency_hz, None, math.pi)
    found = load_map(spec.map_path, None) if spec.map_path else Quirks()
    if isinstance(found, Quirks):
        return Driver(
            pool.port(spec.url, found), partial(_describe_sunspec, quirks=found), None, None, levels
        )
    if found.control:
        raise InputError(f"{spec.map_path}: meter {spec.name} is only read. Remove [control] from its map.")
    describe = partial(describe_mapped, layout=found, role=Role(), may_be_emulated=False)
    return Driver(pool.port(spec.url, found.quirks), describe, None, None, levels)


async def _describe_sunspec(port: Port, quirks: Quirks) -> Layout:
    chain = await scan(port, quirks)
    model = await chain.first_of(_MODELS, _POINTS.values())
    if model is None:
        found = ", ".join(map(str, chain.ids)) or "none"
        raise DeviceError(
            f"{port.name}: it has no SunSpec meter model (201 to 204, 211 to 214), only {found}"
        )
    measure = tuple(
        replace(model.register(point), name=name) for name, point in _POINTS.items() if model.has(point)
    )
    identity = Identity(*await read_names(chain))
    quirks = replace(quirks, holes=frozenset(chain.holes | chain.starts), max_block=chain.max_block)
    return Layout(identity, measure, None, quirks, phases=min(model.id % 10, 3), models=chain.ids)
