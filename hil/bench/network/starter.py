"""The bench and scenario that `droopguard init --network` writes."""

from __future__ import annotations

import json
import math
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from hil.bench.network import ImportedNetwork, read_network
from hil.bench.network.imported import named
from hil.bench.network.kept_unit import table
from hil.bench.network.placement import (
    COUPLING,
    FREQUENCY_DROOP,
    LOADING,
    VOLTAGE_DROOP,
    rounded,
)
from hil.bench.network.site import GUESSED_HZ, GUESSED_STIFFNESS, MOST_UNITS, Site, choose_site
from hil.errors import InputError
from hil.files.limits import MOST_INVERTERS, MOST_NAME_LENGTH
from plant.grid import GridError

Files = dict[str, str | bytes]
"""File name to content."""

_TRIAL_BASE_VA = 1e6
_MOST_UNMERGED = 200
"""Buses. Above this, a proof takes minutes."""
_MOST_FOR_OPTIONS = 16
"""Inverters. With more, the keys that cost the proof much time and memory are written as comments."""
_MOST_FOR_DWELL = 20
"""Loads. A dwell doubles the time of the proof, so with more loads its key is written as a comment."""
_GUESSED_V = 480.0
_SOURCE_VOLTAGE_BAND, _SOURCE_FREQUENCY_BAND = 0.005, 0.0005
_KEPT_AS = {"following": "grid-following inverters", "genset": "gensets", "battery": "batteries"}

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
{dwell}load_dwell_s = 2  # each of the file's loads stands at least this long between two steps
{part}"""
_REPLACED = """\
replaced = [  # these elements of the file are left out of it, since they are units below
{elements}]
"""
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
_SITE_SCENARIO = """\
# A faulty coordinator tells every unit to absorb its full rating of reactive power, then sends each its
# lowest set-point of active power, and then recovers. Compare a run with one under --filter off.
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
    refusal: Callable[[Files], str | None] = lambda files: None,
) -> Files:
    """The network is copied, unless it already lies in `folder`.

    `choices` gets what was chosen here; the bench's own notes tell how its network is read. `refusal` is
    asked about a starter that keeps the file's generators or storage as units, and says why it cannot run.
    """
    if inverters is not None and not 1 <= inverters <= MOST_INVERTERS:
        raise InputError(f"--inverters is {inverters}. Give a number from 1 to {MOST_INVERTERS}.")
    whole = read_network(network_path, _TRIAL_BASE_VA, None)
    said: list[str] = []
    if island is None and len(whole.islands()) > 1:
        island, said = _chosen_island(whole)
    load = sum(read_network(network_path, _TRIAL_BASE_VA, None, island=island).flows.values())
    if not load:
        raise InputError(
            f"{network_path}: it has no loads to size inverters by. Add some, or write the bench yourself."
        )
    # The power of ten nearest a quarter of the load puts ratings near 1 pu.
    power_va = min(max(10.0 ** round(math.log10(load * _TRIAL_BASE_VA / 4)), 1.0), 1e10)
    merge = len(set().union(*whole.islands())) > _MOST_UNMERGED
    plain_stem = _plain(network_path.stem) or "network"
    file = plain_stem + network_path.suffix
    part = "" if island is None else f"island = {island}\n"
    part += "merge_buses = true  # remove this to use an idle bus; proofs then take far longer\n" * merge

    def read(replaced: Collection[str]) -> ImportedNetwork:
        return read_network(
            network_path,
            power_va,
            None,
            island=island,
            outside_kept=keep_grid,
            merge=merge,
            replaced=replaced,
        )

    def files_of(site: Site) -> Files:
        return {
            "bench.toml": _bench(plain_stem, file, part, power_va / 1e3, site, [*said, *_choices(site)]),
            "scenario.toml": _scenario(site, power_va / 1e3),
            file: network_path.read_bytes(),
        }

    try:
        site = choose_site(read, inverters, keep_grid, lambda site: refusal(files_of(site)))
    except GridError as error:
        raise InputError(f"{network_path}: {error}.") from None
    if choices is not None:
        choices += [*said, *_choices(site)]
    files = files_of(site)
    if (folder / file).resolve() == network_path.resolve():
        del files[file]
    return files


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", name)[:MOST_NAME_LENGTH].strip("-_")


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


def _unit_choices(site: Site) -> Iterator[str]:
    if site.why_none_kept:
        yield f"the file's generators and storage are not kept as units: {site.why_none_kept}"
    for kind, words in _KEPT_AS.items():
        if labels := named(unit.file for unit in site.kept if unit.file.kind == kind):
            yield f"kept as {words}: {labels}"
    if site.too_small:
        yield (
            f"the {site.too_small} smallest generators and storage are not kept as units, since the "
            f"proof of a site covers {MOST_UNITS} units, the placed inverters included"
        )
    if moved := named(x.file for x in site.kept if x.power.real != x.file.power.real and not x.file.slack):
        yield f"these rest at another P than the file's, to leave room for load steps: {moved}"


def _choices(site: Site) -> Iterator[str]:
    network, placed, grid = site.network, site.placed, site.placed.grid
    yield from _unit_choices(site)
    sites = {unit.bus for unit in grid.inverters}
    balancing = network.outside if (network.generators or placed.scheduled) and not grid.sources else ()
    supplies = (*balancing, *network.generators)
    if replaced := [supply.label for supply in supplies if supply.bus in sites]:
        which = "supplies" if site.kept else "generators"
        yield f"{which} that hold their voltage become inverters, one to a bus: {named(replaced)}"
    if dropped := [supply.label for supply in supplies if supply.bus not in sites]:
        yield f"there are too few inverters to replace these, which are left out: {named(dropped)}"
    if others := sorted(sites - {supply.bus for supply in supplies}):
        yield f"inverters are placed near the loads, on buses {named(others)}"
    if site.kept and not (network.generators and placed.scheduled):
        yield f"the {'source and the ' * len(grid.sources)}placed inverters supply the rest of the load"
    elif placed.scheduled:
        rest = "the source gives" if grid.sources else "the others share"
        yield f"a generator's inverter gives the file's P, {rest} the rest, and all hold 1 pu of voltage"
    else:
        yield "the inverters share the load by rating"
    if grid.inverters:
        each = "each placed inverter" if site.kept else "each inverter"
        yield f"{each} is rated so that its flow, drawn or given, takes about {LOADING:.0%} of it"
    for source in grid.sources:
        supply = network.outside[0]
        words = f"{supply.label} is kept as the source {source.name}"
        if supply.impedance is None:
            words += f"; its short-circuit power is a guess, {GUESSED_STIFFNESS} times the load"
        if source.voltage != supply.voltage:
            words += f"; it is set to 1 pu, as the inverters cannot rest beside {supply.voltage:g} pu"
        if more := [other.label for other in network.outside if other.bus != source.bus]:
            words += f"; a certificate covers one source, so these are left out: {named(more)}"
        yield words
    if network.frequency_hz is None:
        yield f"the file states no frequency, so {GUESSED_HZ:g} Hz is taken"


def _bench(
    name: str,
    file: str,
    part: str,
    kva: float,
    site: Site,
    said: list[str],
) -> str:
    network, grid = site.network, site.placed.grid
    buses = [*(x.bus for x in grid.inverters), *(x.file.bus for x in site.kept)]
    voltage_v, hz = network.bus_voltage_v.get(buses[0]), network.frequency_hz or GUESSED_HZ
    if site.kept:
        elements = "".join(f"  {json.dumps(unit.file.element)},\n" for unit in site.kept)
        part += _REPLACED.format(elements=elements)
    # Gensets may get no certificate without the dwell, so a site has it whatever its number of loads.
    slow_dwell = len(network.loads) > _MOST_FOR_DWELL and not site.kept
    guess = "  # a guess: the network file gives none"
    text = _BENCH.format(
        name=name,
        file=file,
        choices="\n".join(map(_comment, (*network.notes, *said))),
        part=part,
        optional="# " * (len(buses) > _MOST_FOR_OPTIONS),
        dwell="# " * (len(buses) > _MOST_FOR_OPTIONS or slow_dwell),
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
    text += "".join(
        _INVERTER.format(unit=x, rating=x.rating * kva, p=x.p_set * kva, q=x.q_set * kva, **percents)
        for x in grid.inverters
    )
    return text + "".join(table(x, name, kva) for x, name in zip(site.kept, _names(site), strict=True))


def _comment(note: str) -> str:
    """A note may quote names from the file, which must not end the comment."""
    plain = "".join(char if char.isprintable() else " " for char in note)
    return textwrap.fill(f"{plain}.", 110, initial_indent="# - ", subsequent_indent="#   ")


def _names(site: Site) -> list[str]:
    """For the kept units: the file's own names, where those are distinct, and else such as `sgen3`."""
    grid = site.placed.grid
    numbered = [_plain(unit.file.element.replace(" ", "")) for unit in site.kept]
    own = [_plain(unit.file.name) for unit in site.kept]
    others = [*numbered, *(x.name for x in grid.inverters), *(x.name for x in grid.sources)]
    uses = Counter(name.casefold() for name in (*own, *others))
    return [x if x and uses[x.casefold()] == 1 else plain for x, plain in zip(own, numbered, strict=True)]


def _scenario(site: Site, kva: float) -> str:
    # Each is a name, the rating, the lowest set-point of P, and the power at rest.
    units = [(x.name, x.rating, -x.rating, complex(x.p_set, x.q_set)) for x in site.placed.grid.inverters]
    units += [
        (name, x.rating, min(x.p_limits[0], 0.0), x.power)
        for name, x in zip(_names(site), site.kept, strict=True)
    ]
    steps = [(1, name, rest.real, -rating) for name, rating, _, rest in units]
    steps += [(4, name, lowest, rest.imag) for name, _, lowest, rest in units]
    steps += [(7, name, rest.real, rest.imag) for name, _, _, rest in units]
    events = (
        _DISPATCH.format(at_s=t, name=name, p=rounded(p * kva, 6), q=rounded(q * kva, 6))
        for t, name, p, q in steps
    )
    return (_SITE_SCENARIO if site.kept else _SCENARIO) + "".join(events)
