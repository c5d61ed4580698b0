"""`box`'s benches, with direct set-points and internal reactances on some inverters."""

from dataclasses import replace
from functools import cache

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES as BUILT_IN
from plant.grid import Source
from synthesis.find import certify
from synthesis.problem import Link
from tests.synthesis.box.benches import gridkit, identical, idle, meshed, single, unloaded


def mixed(make):
    """The last inverter is direct with an internal reactance, and those before it take turns."""
    found = make()
    units = [
        replace(unit, direct=k % 2 == 0, internal_x=0.04 / unit.rating if k % 3 < 2 else 0.0)
        for k, unit in enumerate(reversed(found.grid.inverters))
    ]
    return replace(
        found,
        grid=replace(found.grid, inverters=tuple(reversed(units))),
        link=Link(0.1, 0.2),
        limits=replace(found.limits, angle=0.3),
    )


def tied(make, bus):
    """With a source that is off nominal, and whose ranges are lopsided."""
    found = mixed(make)
    source = Source("utility", bus, 0.02 + 0.08j, 1.01, 0.1, (1.0, 1.015), (-0.05, 0.15))
    return replace(found, grid=replace(found.grid, sources=(source,)))


BENCHES = {make.__name__: lambda make=make: mixed(make) for make in (gridkit, meshed, identical, single)}
BENCHES |= {"unloaded": lambda: mixed(unloaded), "idle": lambda: mixed(idle)}
BENCHES |= {"tied mesh": lambda: tied(meshed, 2), "tied alone": lambda: tied(idle, 0)}
BENCHES |= {
    name: lambda name=name: load_bench(BUILT_IN / f"{name}.toml").problem
    for name in ("campus", "pair", "grid-tied")
}


@cache
def certified(name):
    found = BENCHES[name]()
    return found, certify(found, "ramp")
