"""Takes the idle buses out of a network. The time of a proof grows with the cube of their number."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from hil.bench.network.imported import ImportedNetwork
from plant.grid import Line, Shunt


def merge_buses(network: ImportedNetwork) -> ImportedNetwork:
    """Removes each bus that has nothing on it but one or two plain lines. The others see no change."""
    lines = dict(enumerate(network.lines))
    at: dict[int, set[int]] = defaultdict(set)
    kept = {x.bus for x in network.shunts} | {x.bus for x in (*network.outside, *network.generators)}
    kept |= network.flows.keys() | {x.bus for x in network.replaced}
    for index, line in lines.items():
        for bus in (line.start, line.end):
            at[bus].add(index)
            if line.tap != 1 or not line.closed:
                kept.add(bus)
    shunts: dict[int, complex] = defaultdict(complex, {x.bus: x.admittance for x in network.shunts})
    waiting, gone = sorted(at.keys() - kept), set()
    while waiting:
        bus = waiting.pop()
        arms = {lines[index].start + lines[index].end - bus: index for index in sorted(at[bus])}
        if bus in kept or len(arms) not in (1, 2) or len(arms) < len(at[bus]):
            continue
        # The star of its lines and its own shunt becomes the equal mesh.
        ends = {other: lines[index] for other, index in arms.items()}
        own = shunts[bus] + sum(line.charging for line in ends.values()) / 2
        if not (total := own + sum(1 / line.impedance for line in ends.values())):
            continue
        for other, line in ends.items():
            shunts[other] += line.charging / 2 + own / (line.impedance * total)
            at[other].remove(arms[other])
            del lines[arms[other]]
        if len(ends) == 2:
            (start, one), (end, two) = ends.items()
            lines[arms[start]] = Line(start, end, one.impedance * two.impedance * total)
            at[start].add(arms[start])
            at[end].add(arms[start])
        del at[bus], shunts[bus]
        gone.add(bus)
        waiting += ends
    note = f"{len(gone)} idle buses are merged into their lines, which changes no other bus's voltage"
    return replace(
        network,
        lines=tuple(lines.values()),
        shunts=tuple(Shunt(bus, admittance) for bus, admittance in sorted(shunts.items()) if admittance),
        bus_voltage_v={bus: volts for bus, volts in network.bus_voltage_v.items() if bus not in gone},
        notes=(*network.notes, note) if gone else network.notes,
    )
