"""The bench and scenario that `droopguard init --network` writes."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from hil.bench.network import ImportedNetwork, read_network
from hil.bench.network.imported import named
from hil.bench.network.placement import (
    COUPLING,
    FREQUENCY_DROOP,
    LOADING,
    VOLTAGE_DROOP,
    Placement,
    place,
    rounded,
)
from hil.errors import InputError
from hil.files.limits import MOST_INVERTERS, MOST_NAME_LENGTH
from plant.grid import Grid, GridError, Source

_TRIAL_BASE_VA = 1e6
_MOST_UNMERGED = 200
"""Buses. Above this, a proof takes minutes."""
_MOST_FOR_OPTIONS = 16
"""Inverters. With more, the keys that cost the proof much time and memory are written as comments."""
_GUESSED_HZ, _GUESSED_V = 60.0, 480.0
_GUESSED_STIFFNESS, _GUESSED_R_TO_X = 20, 0.1
"""Of an outside grid: its short-circuit power over the network's load, and its R over X."""
_SOURCE_VOLTAGE_BAND, _SOURCE_FREQUENCY_BAND = 0.005, 0.0005

_BENCH = """\
# A starting point: put your own inverters' values in place of these. They are standard droop inverters;
# change set_point to "filtered" for one that follows a set-point with the lag tau_s, as a virtual
# synchronous machine does.
#
# What was chosen in reading {file}:
{choices}
name = "{name}"

[base]
power_kva = {power_kva:.10g}
voltage_v = {voltage_v:.10g}{voltage_remark}
frequency_hz = {hz:.10g}{frequency_remark}

[limits]
voltage_pu = [0.90, 1.10]
frequency_hz = [{low_hz:.10g}, {high_hz:.10g}]
current_pu = 1.5  # the peak rating, as a share of each inverter's own rated current
{optional}continuous = {{ current_pu = 1.2, longest_s = 10 }}  # and the rating for more than 10 s

[link]
period_s = 0.1
delay_s = 0.2

[ramp]
{optional}rate_percent_per_s = "auto"  # set-points move as fast as the proof allows at little cost

[network]
file = "{file}"
{part}"""
_INVERTER = """
[[inverter]]
name = "{unit.name}"
bus = {unit.bus}
rating_kva = {rating:.10g}
set_point = "direct"
droop_p_percent = {droop_p:g}
droop_q_percent = {droop_q:g}
tau_s = {unit.tau}
coupling_r_percent = {coupling.real:g}
coupling_x_percent = {coupling.imag:g}
p_set_kw = {p:.10g}
q_set_kvar = {q:.10g}
"""
_SOURCE = """
[[source]]
name = "{source.name}"
bus = {source.bus}
r_pu = {source.impedance.real:.4g}
x_pu = {source.impedance.imag:.4g}
voltage_pu = {source.voltage:.10g}
# What a certificate covers. Wider ranges leave commands less room.
voltage_range_pu = [{volts[0]:.10g}, {volts[1]:.10g}]
frequency_range_hz = [{hertz[0]:.10g}, {hertz[1]:.10g}]
"""
_SCENARIO = """\
# A faulty coordinator tells every inverter to absorb its full rating, first of reactive and then
# of active power, and then recovers. Compare a run with one under --filter off.
duration_s = 10
"""
_DISPATCH = """
[[event]]
at_s = {at_s}
dispatch = {{ inverters = ["{name}"], p_kw = {p:.10g}, q_kvar = {q:.10g} }}
"""


def starter_files(
    network_path: Path,
    folder: Path,
    inverters: int | None,
    *,
    keep_grid: bool = False,
    island: int | None = None,
    choices: list[str] | None = None,
) -> dict[str, str | bytes]:
    """File name to content. The network is copied, unless it already lies in `folder`.

    `choices` gets what was chosen here; the bench's own notes tell how its network is read.
    """
    if inverters is not None and not 1 <= inverters <= MOST_INVERTERS:
        raise InputError(f"--inverters is {inverters}. Give a number from 1 to {MOST_INVERTERS}.")
    whole = read_network(network_path, _TRIAL_BASE_VA, None)
    said: list[str] = []
    try:
        if island is None and len(whole.islands()) > 1:
            island, said = _chosen_island(whole)
        load = sum(read_network(network_path, _TRIAL_BASE_VA, None, island=island).flows.values())
        if not load:
            raise GridError("it has no loads to size inverters by. Add some, or write the bench yourself")
        # The power of ten nearest a quarter of the load puts ratings near 1 pu.
        power_va = min(max(10.0 ** round(math.log10(load * _TRIAL_BASE_VA / 4)), 1.0), 1e10)
        merge = len(set().union(*whole.islands())) > _MOST_UNMERGED
        network = read_network(
            network_path, power_va, None, island=island, outside_kept=keep_grid, merge=merge
        )
        placed = _place(network, inverters, keep_grid)
    except GridError as error:
        raise InputError(f"{network_path}: {error}.") from None
    said += _choices(network, placed)
    if choices is not None:
        choices += said
    plain_stem = re.sub(r"[^A-Za-z0-9_]+", "-", network_path.stem)[:MOST_NAME_LENGTH].strip("-_") or "network"
    file = plain_stem + network_path.suffix
    part = "" if island is None else f"island = {island}\n"
    part += "merge_buses = true  # remove this to use an idle bus; proofs then take far longer\n" * merge
    files: dict[str, str | bytes] = {
        "bench.toml": _bench(plain_stem, file, part, power_va / 1e3, network, placed.grid, said),
        "scenario.toml": _scenario(placed.grid, power_va / 1e3),
    }
    if (folder / file).resolve() != network_path.resolve():
        files[file] = network_path.read_bytes()
    return files


def _chosen_island(network: ImportedNetwork) -> tuple[int, list[str]]:
    """The lowest bus of the island with the most load, among those that the file feeds, if it feeds any."""
    fed = {supply.bus for supply in (*network.outside, *network.generators)}
    islands = network.islands()
    loaded = [island for island in islands if island & network.flows.keys()] or islands
    live = [island for island in loaded if island & fed] or loaded
    bus = min(max(live, key=lambda island: sum(network.flows.get(bus, 0.0) for bus in island)))
    said = []
    if others := [min(island) for island in live if bus not in island]:
        said.append(
            f"its loads lie on {len(live)} islands, and that of bus {bus} has the most. For another, give "
            f"--island one of its buses: {named(others)}"
        )
    if dead := sorted(
        bus for island in loaded if island not in live for bus in island & network.flows.keys()
    ):
        said.append(f"dead loads, which nothing feeds, are left out: those on buses {named(dead)}")
    return bus, said


def _place(network: ImportedNetwork, inverters: int | None, keep_grid: bool) -> Placement:
    hz = network.frequency_hz or _GUESSED_HZ
    if not keep_grid:
        return place(network, hz, inverters)
    if not network.outside:
        raise GridError("its island has no outside grid to keep. Leave out --keep-grid")
    guess = complex(_GUESSED_R_TO_X, 1) / (_GUESSED_STIFFNESS * sum(network.flows.values()))
    supply = network.outside[0]  # A certificate covers one source.
    z, voltage = supply.impedance or guess, supply.voltage if 0.8 <= supply.voltage <= 1.2 else 1.0
    source = Source(f"grid{supply.bus}", supply.bus, complex(rounded(z.real, 4), rounded(z.imag, 4)), voltage)
    try:
        return place(network, hz, inverters, (source,))
    except GridError:
        return place(network, hz, inverters, (replace(source, voltage=1.0),))


def _choices(network: ImportedNetwork, placed: Placement) -> Iterator[str]:
    grid = placed.grid
    sites = {unit.bus for unit in grid.inverters}
    balancing = network.outside if network.generators and not grid.sources else ()
    supplies = (*balancing, *network.generators)
    if replaced := [supply.label for supply in supplies if supply.bus in sites]:
        yield f"generators that hold their voltage become inverters, one to a bus: {named(replaced)}"
    if dropped := [supply.label for supply in supplies if supply.bus not in sites]:
        yield f"there are too few inverters to replace these, which are left out: {named(dropped)}"
    if others := sorted(sites - {supply.bus for supply in supplies}):
        yield f"inverters are placed near the loads, on buses {named(others)}"
    if placed.scheduled:
        rest = "the source gives" if grid.sources else "the others share"
        yield f"a generator's inverter gives the file's P, {rest} the rest, and all hold 1 pu of voltage"
    else:
        yield "the inverters share the load by rating"
    yield f"each inverter is rated so that its flow, drawn or given, takes about {LOADING:.0%} of it"
    for source in grid.sources:
        supply = network.outside[0]
        words = f"{supply.label} is kept as the source {source.name}"
        if supply.impedance is None:
            words += f"; its short-circuit power is a guess, {_GUESSED_STIFFNESS} times the load"
        if source.voltage != supply.voltage:
            words += f"; it is set to 1 pu, as the inverters cannot rest beside {supply.voltage:g} pu"
        if more := [other.label for other in network.outside if other.bus != source.bus]:
            words += f"; a certificate covers one source, so these are left out: {named(more)}"
        yield words
    if network.frequency_hz is None:
        yield f"the file states no frequency, so {_GUESSED_HZ:g} Hz is taken"


def _bench(
    name: str,
    file: str,
    part: str,
    kva: float,
    network: ImportedNetwork,
    grid: Grid,
    said: list[str],
) -> str:
    voltage_v, hz = network.bus_voltage_v.get(grid.inverters[0].bus), network.frequency_hz or _GUESSED_HZ
    guess = "  # a guess: the network file gives none"
    text = _BENCH.format(
        name=name,
        file=file,
        choices="\n".join(map(_comment, (*network.notes, *said))),
        part=part,
        optional="# " * (len(grid.inverters) > _MOST_FOR_OPTIONS),
        power_kva=kva,
        voltage_v=voltage_v or _GUESSED_V,
        voltage_remark="" if voltage_v else guess,
        hz=hz,
        frequency_remark="" if network.frequency_hz else guess,
        low_hz=hz * 0.99,
        high_hz=hz * 1.01,
    )
    for source in grid.sources:
        volts = [source.voltage + side * _SOURCE_VOLTAGE_BAND for side in (-1, 1)]
        hertz = [hz * (1 + side * _SOURCE_FREQUENCY_BAND) for side in (-1, 1)]
        text += _SOURCE.format(source=source, volts=volts, hertz=hertz)
    percents = {"droop_p": 100 * FREQUENCY_DROOP, "droop_q": 100 * VOLTAGE_DROOP, "coupling": 100 * COUPLING}
    return text + "".join(
        _INVERTER.format(unit=x, rating=x.rating * kva, p=x.p_set * kva, q=x.q_set * kva, **percents)
        for x in grid.inverters
    )


def _comment(note: str) -> str:
    """A note may quote names from the file, which must not end the comment."""
    plain = "".join(char if char.isprintable() else " " for char in note)
    return textwrap.fill(f"{plain}.", 110, initial_indent="# - ", subsequent_indent="#   ")


def _scenario(grid: Grid, kva: float) -> str:
    units = grid.inverters
    steps = [(1, unit.name, unit.p_set, -unit.rating) for unit in units]
    steps += [(4, unit.name, -unit.rating, unit.q_set) for unit in units]
    steps += [(7, unit.name, unit.p_set, unit.q_set) for unit in units]
    events = (_DISPATCH.format(at_s=t, name=name, p=p * kva, q=q * kva) for t, name, p, q in steps)
    return _SCENARIO + "".join(events)
