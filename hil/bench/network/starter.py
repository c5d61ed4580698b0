"""The bench and scenario that `droopguard init --network` writes."""

from __future__ import annotations

import math
import re
from pathlib import Path

from hil.bench.network import ImportedNetwork, read_network
from hil.bench.network.placement import COUPLING, FREQUENCY_DROOP, VOLTAGE_DROOP, demand, place
from hil.errors import InputError
from hil.files.limits import MOST_INVERTERS, MOST_NAME_LENGTH
from plant.grid import Grid, GridError, Inverter

_TRIAL_BASE_VA = 1e6
_GUESSED_HZ, _GUESSED_V = 60.0, 480.0

_BENCH = """\
# A starting point: these inverters were placed near the network's loads and sized for them.
# Each has {frequency_droop:.1%} frequency droop, {voltage_droop:.0%} voltage droop and {coupling:.0%} \
coupling reactance on its own rating.
# Put your own inverters' values in their place. These are standard droop inverters; change set_point to
# "filtered" for one that follows a set-point with the lag tau_s, as a virtual synchronous machine does.
name = "{name}"

[base]
power_kva = {power_kva:.10g}
voltage_v = {voltage_v:.10g}{voltage_remark}
frequency_hz = {hz:.10g}{frequency_remark}

[limits]
voltage_pu = [0.90, 1.10]
frequency_hz = [{low_hz:.10g}, {high_hz:.10g}]
current_pu = 1.5  # of each inverter's own rated current

[link]
period_s = 0.1
delay_s = 0.2

[network]
file = "{file}"
"""
_INVERTER = """
[[inverter]]
name = "{unit.name}"
bus = {unit.bus}
rating_pu = {unit.rating}
set_point = "direct"
droop_p = {unit.droop_p}
droop_q = {unit.droop_q}
tau_s = {unit.tau}
coupling_r_pu = {unit.coupling.real}
coupling_x_pu = {unit.coupling.imag}
p_set_pu = {unit.p_set}
q_set_pu = {unit.q_set}
"""
_SCENARIO = """\
# A faulty coordinator tells every inverter to absorb its full rating, first of reactive and then
# of active power, and then recovers. Compare a run with one under --filter off.
duration_s = 10
"""
_DISPATCH = """
[[event]]
at_s = {at_s}
dispatch = {{ inverters = ["{name}"], p_pu = {p}, q_pu = {q} }}
"""


def starter_files(network_path: Path, folder: Path, inverters: int | None) -> dict[str, str | bytes]:
    """File name to content. The network is copied, unless it already lies in `folder`."""
    if inverters is not None and not 1 <= inverters <= MOST_INVERTERS:
        raise InputError(f"--inverters is {inverters}. Give a number from 1 to {MOST_INVERTERS}.")
    network = read_network(network_path, _TRIAL_BASE_VA, None)
    try:
        # The power of ten nearest a quarter of the load puts ratings near 1 pu.
        power_va = 10.0 ** round(math.log10(sum(demand(network).values()) * _TRIAL_BASE_VA / 4))
        network = read_network(network_path, power_va, None)
        grid = place(network, network.frequency_hz or _GUESSED_HZ, inverters)
    except GridError as error:
        raise InputError(f"{network_path}: {error}.") from None
    plain_stem = re.sub(r"[^A-Za-z0-9_]+", "-", network_path.stem)[:MOST_NAME_LENGTH].strip("-_") or "network"
    file = plain_stem + network_path.suffix
    files: dict[str, str | bytes] = {
        "bench.toml": _bench(plain_stem, file, power_va, network, grid),
        "scenario.toml": _scenario(grid.inverters),
    }
    if (folder / file).resolve() != network_path.resolve():
        files[file] = network_path.read_bytes()
    return files


def _bench(name: str, file: str, power_va: float, network: ImportedNetwork, grid: Grid) -> str:
    voltage_v, hz = network.bus_voltage_v.get(grid.inverters[0].bus), network.frequency_hz or _GUESSED_HZ
    guess = "  # a guess: the network file gives none"
    head = _BENCH.format(
        name=name,
        file=file,
        power_kva=power_va / 1e3,
        voltage_v=voltage_v or _GUESSED_V,
        voltage_remark="" if voltage_v else guess,
        hz=hz,
        frequency_remark="" if network.frequency_hz else guess,
        low_hz=hz * 0.99,
        high_hz=hz * 1.01,
        frequency_droop=FREQUENCY_DROOP,
        voltage_droop=VOLTAGE_DROOP,
        coupling=COUPLING.imag,
    )
    return head + "".join(_INVERTER.format(unit=unit) for unit in grid.inverters)


def _scenario(units: tuple[Inverter, ...]) -> str:
    steps = [(1, unit.name, unit.p_set, -unit.rating) for unit in units]
    steps += [(4, unit.name, -unit.rating, unit.q_set) for unit in units]
    steps += [(7, unit.name, unit.p_set, unit.q_set) for unit in units]
    return _SCENARIO + "".join(_DISPATCH.format(at_s=t, name=name, p=p, q=q) for t, name, p, q in steps)
