"""The inductors' modes, against a three-phase circuit in ngspice that has no phasors in its equations."""

import cmath
import math
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from plant import inductors
from plant.grid import Load, Shunt
from plant.inductors import InductorModel
from plant.powerflow import equilibrium
from plant.stability import modes
from tests.plant.grids import meshed
from tests.support import program

STIFF_PAIR = Path(__file__).parent / "data" / "stiff-pair.toml"


def scaled(grid, p, q):
    units = (replace(x, droop_p=x.droop_p * p, droop_q=x.droop_q * q) for x in grid.inverters)
    return replace(grid, inverters=tuple(units))


def netlist(grid, hertz, end_s, nudge, out):
    """Per unit as volts, amperes and ohms. It starts at rest, but for `nudge` in one filtered power."""
    point, omega0, cards = equilibrium(grid), math.tau * hertz, ["droop"]
    at = {f"b{bus}": voltage for bus, voltage in point.bus_voltages.items()} | {"0": 0j}
    shifts = [-k * math.tau / 3 for k in range(3)]

    def node(name, k):
        return name if name == "0" else f"{name}_{k}"

    def branch(name, start, end, impedance, current=None):
        """Its ammeter is V<name>_<phase>. The reactance is that at the frequency of the rest state."""
        current = (at[start] - at[end]) / impedance if current is None else current
        for k, shift in enumerate(shifts):
            one, flow = f"{name}_{k}", (current * cmath.exp(1j * shift)).real
            cards.append(f"V{one} {node(start, k)} {one}a 0")
            cards.append(f"R{one} {one}a {one}b {impedance.real + 1e-9}")
            cards.append(f"L{one} {one}b {node(end, k)} {impedance.imag / omega0} ic={flow}")

    def state(name, start, rate):
        cards.extend([f"C{name} {name} 0 1 ic={start}", f"B{name} 0 {name} I={rate}"])

    for i, unit in enumerate(grid.inverters):
        at[f"e{i}"], terminal = point.voltages[i], f"t{i}" if unit.internal_x else f"e{i}"
        current = (at[f"e{i}"] - at[f"b{unit.bus}"]) / unit.impedance
        if unit.internal_x:
            branch(f"x{i}", f"e{i}", terminal, 1j * unit.internal_x, current)
        branch(f"u{i}", terminal, f"b{unit.bus}", unit.coupling, current)
        v, flow = [f"v({terminal}_{k})" for k in range(3)], [f"i(Vu{i}_{k})" for k in range(3)]
        p = "+".join(f"{v[k]}*{flow[k]}" for k in range(3))
        q = "+".join(f"({v[k - 2]}-{v[k - 1]})*{flow[k]}" for k in range(3))
        state(f"p{i}", point.p[i] + nudge * (i == 0), f"(({p})/1.5-v(p{i}))/{unit.tau}")
        state(f"q{i}", point.q[i], f"(({q})/1.5/sqrt(3)-v(q{i}))/{unit.tau}")
        state(f"a{i}", cmath.phase(at[f"e{i}"]), f"{unit.droop_p}*({unit.p_set}-v(p{i}))-({point.omega})")
        size = f"({unit.v0}+{unit.droop_q}*({unit.q_set}-v(q{i})))"
        cards += [
            f"Be{i}_{k} e{i}_{k} 0 V={size}*cos({omega0}*time+v(a{i})+({x}))" for k, x in enumerate(shifts)
        ]
    for i, source in enumerate(grid.sources):
        at[f"g{i}"] = point.source_voltages[i]
        branch(f"s{i}", f"g{i}", f"b{source.bus}", source.impedance)
        cards += [
            f"Bg{i}_{k} g{i}_{k} 0 V={source.voltage}*cos({omega0}*time+({x}))" for k, x in enumerate(shifts)
        ]
    for i, line in enumerate(grid.lines):
        branch(f"n{i}", f"b{line.start}", f"b{line.end}", line.impedance)
    for i, load in enumerate(grid.loads):
        size = abs(at[f"b{load.bus}"]) ** 2 if load.model == "power" else 1
        branch(f"d{i}", f"b{load.bus}", "0", size / load.power.conjugate())
    control = [f"tran 2e-5 {end_s} 0 2e-5 uic", "linearize v(p0)", "set numdgt=15", f"wrdata {out} v(p0)"]
    return "\n".join([*cards, ".options reltol=1e-7", ".control", *control, "quit", ".endc", ".end", ""])


def mode_in_ngspice(grid, hertz, window_s, nudge, folder):
    """The least damped oscillation in the first inverter's P during the window, by the matrix pencil."""
    (folder / "droop.cir").write_text(netlist(grid, hertz, window_s[1], nudge, "p.txt"))
    subprocess.run([program("ngspice"), "-b", "droop.cir"], cwd=folder, check=True, capture_output=True)
    time, power = np.loadtxt(folder / "p.txt")[::100].T
    change = np.diff(power[time >= window_s[0]])
    shapes, sizes, _ = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(change, len(change) // 2))
    shapes = shapes[:, : (sizes > 3e-3 * sizes[0]).sum()]
    roots = np.log(np.linalg.eigvals(np.linalg.pinv(shapes[:-1]) @ shapes[1:]) + 0j) / (time[1] - time[0])
    root = max(roots[np.abs(roots.imag) > 10], key=lambda x: x.real)
    return root.real, abs(root.imag)


@pytest.mark.parametrize(
    ("bench", "p", "q", "window_s", "nudge", "stable"),
    [
        (STIFF_PAIR, 1, 1, (0.15, 0.25), 1e-4, False),
        (STIFF_PAIR, 0.4, 0.4, (0.2, 0.3), 1e-2, True),
        (BENCHES / "gridkit.toml", 3.0, 1, (0.3, 0.8), 1e-2, True),
        (BENCHES / "gridkit.toml", 3.3, 1, (0.3, 0.8), 1e-2, False),
        (BENCHES / "grid-tied.toml", 5, 5, (0.35, 0.45), 1e-3, False),
    ],
    ids=["stiff-pair", "stiff-pair, less droop", "gridkit at 3.0", "gridkit at 3.3", "tied, internal X"],
)
def test_the_least_damped_mode_is_the_one_that_ngspice_shows(tmp_path, bench, p, q, window_s, nudge, stable):
    problem = load_bench(bench).problem
    grid = scaled(problem.grid, p, q)
    mode = InductorModel(grid, problem.nominal_hz).least_damped()
    growth, omega = mode_in_ngspice(grid, problem.nominal_hz, window_s, nudge, tmp_path)
    assert (mode.growth, mode.omega) == (pytest.approx(growth, abs=0.03), pytest.approx(omega, rel=2e-4))
    assert (growth < 0) == stable
    assert modes(grid).real.max() < 0, "the phasor model sees none of these"


@pytest.mark.quick
@pytest.mark.parametrize(("name", "factor"), [("pair", 10.7), ("campus", 18.3), ("gridkit", 3.17)])
def test_the_factor_on_p_droop_at_which_stability_ends(name, factor):
    problem = load_bench(BENCHES / f"{name}.toml").problem
    model = InductorModel(problem.grid, problem.nominal_hz)
    assert model.margin(with_q=False) == pytest.approx(factor, rel=0.015)


@pytest.mark.quick
def test_with_negligible_inductance_the_modes_are_the_phasor_models():
    """The same reactances at a far higher frequency. The grid has taps, charging, shunts and loops."""
    grid = meshed()
    grid = replace(grid, loads=tuple(replace(load, model="impedance") for load in grid.loads))
    found = InductorModel(grid, 1e6).eigenvalues()
    assert max(np.abs(found - slow).min() / abs(slow) for slow in modes(grid)) < 0.01


@pytest.mark.quick
@pytest.mark.parametrize(
    "change",
    [
        {"loads": (Load(0, -0.3 + 0.05j), Load(2, 1.5 + 0.3j))},
        {"shunts": (Shunt(3, 0.2j), Shunt(0, -0.1j))},
        {"loads": (), "lines": ()},
    ],
    ids=["generation", "capacitor and reactor", "no loop"],
)
def test_what_is_no_resistor_and_inductor_makes_no_false_mode(change):
    grid = replace(load_bench(BENCHES / "four-inverter.toml").problem.grid, **change)
    if not grid.lines:
        grid = replace(grid, inverters=grid.inverters[:1])
    assert InductorModel(grid, 60).least_damped().growth < -0.5


@pytest.mark.quick
def test_two_frequencies_of_patterns_give_the_modes_of_all(monkeypatch):
    problem = load_bench(BENCHES / "cigre-lv.toml").problem
    grid = scaled(problem.grid, 5, 5)
    full = InductorModel(grid, problem.nominal_hz)
    monkeypatch.setattr(inductors, "_MOST_PATTERNS", 1)
    projected = InductorModel(grid, problem.nominal_hz)
    assert len(projected.eigenvalues()) < len(full.eigenvalues())
    assert projected.least_damped().growth == pytest.approx(full.least_damped().growth, abs=0.02)
