"""Gensets and REGFM_A1 inverters through a load step, beside GridLAB-D. `pytest -s` prints the figures.

Both programs get the same data-sheet values: droopguard as a bench file, and GridLAB-D as its own parameters.
"""

import math

import numpy as np
import pytest
import tomlkit

from hil.bench.read_bench import load_bench
from plant.dynamics import Simulator
from plant.grid import Load
from tests.plant import gridlabd_model
from tests.plant.gridlabd_model import HERTZ, VOLTS

pytestmark = pytest.mark.sockets
KVA, CABLE_PU, OMEGA = 100, 0.02 + 0.04j, math.tau * HERTZ
TIMES = np.arange(0.02, 3, 0.01)
"""GridLAB-D spreads the step over its first few time steps."""


def regfm(name, kva, **start):
    """With the standard's example values."""
    ours = {
        "name": name,
        "rating_kva": kva,
        "droop_p_percent": 1,
        "droop_q_percent": 5,
        "tau_s": 0.01,
        "set_point": "direct",
        "internal_x_percent": 15,
        "p_limit_kw": [0, 0.9 * kva],
        "q_limit_kvar": 0.44 * kva,
        "limiter": "regfm-a1",
        "voltage_loop": "regfm-a1",
    }
    theirs = {"control_mode": "GRID_FORMING", "rated_power": 1e3 * kva, "Xfilter": 0.15, "Rfilter": 0}
    theirs |= {"mp": 0.01 * OMEGA, "mq": 0.05, "Tp": 0.01, "Tq": 0.01, "Tv": 0.01}
    theirs |= {"Pmin": 0, "Pmax": 0.9, "kppmax": 0.01 * OMEGA, "kipmax": 0.1 * OMEGA}
    theirs |= {"Qmin": -0.44, "Qmax": 0.44, "kpqmax": 3, "kiqmax": 20, "kpv": 0, "kiv": 5.86, "E_max": 1.15}
    return "inverter", ours | start, "inverter_dyn", lambda unit: theirs


def genset(inertia_s=0.7, droop=0.04, governor_s=0.2, exciter_s=0.3, x=0.25, own_machine=False):
    """DEGOV1 is reduced to one lag. Unless the machine is GridLAB-D's own, it and SEXS are reduced too."""
    ours = {
        "name": "diesel",
        "rating_kva": KVA,
        "droop_p_percent": 100 * droop,
        "droop_q_percent": 5,
        "inertia_s": inertia_s,
        "governor_s": governor_s,
        "exciter_s": exciter_s,
        "transient_x_percent": 100 * x,
    }
    common = {"Gen_type": "DYN_SYNCHRONOUS", "Rated_V": VOLTS, "Rated_VA": 1e3 * KVA, "inertia": inertia_s}
    common |= {
        "Exciter_type": "SEXS",
        "SEXS_mode": "Q_V_DROOP",
        "mq_QV_Droop": 0.05,
        "Governor_type": "DEGOV1",
    }
    governor = {"R": droop, "K": 1 / (droop * governor_s), "T1": 0.004, "T2": 0.002, "T3": 0.004, "T4": 0.1}
    governor |= {"T5": 0.002, "T6": 0.1, "TD": 0.001, "TMAX": 2, "TMIN": -1}
    common |= {f"DEGOV1_{key}": value for key, value in governor.items()}

    def theirs(unit):
        # A slow field winding under a high gain is the integrator that the exciter is here.
        exciter = {"Tdop": 30, "KA": 30 / exciter_s, "TA": 0.002, "TB": 1, "TC": 1, "EMAX": 1e3, "EMIN": -1e3}
        machine = {"Ra": 0, "Xd": x, "Xdp": x, "Xqp": x, "Xdpp": x - 1e-3, "Xqpp": x - 1e-3}
        damper = {"Xq": x + unit.damper_x, "Tqop": unit.damper_tau}
        return common if own_machine else common | exciter | machine | damper

    return "genset", ours, "diesel_dg", theirs


def grid_of(folder, units, load_kva):
    document = {
        "name": "island",
        "base": {"power_kva": KVA, "voltage_v": VOLTS, "frequency_hz": HERTZ},
        "limits": {"voltage_pu": [0.8, 1.2], "frequency_hz": [56, 64], "current_pu": 2},
        "link": {"period_s": 0.1, "delay_s": 0.1},
        "network": {
            "loads": [{"bus": 1, "p_kw": load_kva.real, "q_kvar": load_kva.imag, "model": "impedance"}]
        },
    }
    for table, keys, _, _ in units:
        cable = {"bus": 1, "coupling_r_pu": CABLE_PU.real, "coupling_x_pu": CABLE_PU.imag}
        document.setdefault(table, []).append(keys | cable)
    (folder / "bench.toml").write_text(tomlkit.dumps(document))
    return load_bench(folder / "bench.toml").problem.grid


def compare(folder, units, before_kva, after_kva):
    """Our traces, and the largest differences as shares of GridLAB-D's swings: by unit, for f, V, P and Q."""
    grid = grid_of(folder, units, before_kva)
    plant, order = Simulator(grid), [grid.index(keys["name"]) for _, keys, _, _ in units]
    assert np.abs(plant.omega).max() < 1e-6, "GridLAB-D starts at the nominal frequency"
    cable_ohm = CABLE_PU * VOLTS**2 / (1e3 * KVA)
    described = [
        gridlabd_model.Unit(
            kind, settings(grid.inverters[k]), cable_ohm, KVA * complex(plant.power[k]), plant.v[k]
        )
        for k, (_, _, kind, settings) in zip(order, units, strict=True)
    ]
    times, traces = gridlabd_model.simulate(folder, described, before_kva, after_kva, TIMES[-1])
    theirs = np.apply_along_axis(lambda trace: np.interp([-0.01, *TIMES], times, trace), 2, traces)
    plant.set_grid(grid.with_load(Load(1, after_kva / KVA, "impedance")))
    ours = []
    for time_s in TIMES:
        plant.advance(time_s)
        ours.append([HERTZ + plant.omega / math.tau, plant.v, KVA * plant.power.real, KVA * plant.power.imag])
    ours = np.transpose(ours, (2, 1, 0))[order]
    swings = np.abs(theirs[..., 1:] - theirs[..., :1]).max(axis=2)
    shares = np.abs(ours - theirs[..., 1:]).max(axis=2) / swings
    print(f"\nswings of f, V, P and Q: {swings.round(3).tolist()}", end="; ")
    print(f"differences in %: {(100 * shares).round(1).tolist()}")
    return ours, shares


def test_regfm_a1_through_a_step_that_reaches_both_its_limiters(tmp_path):
    units = regfm("large", 100), regfm("small", 50, p_set_kw=40, q_set_kvar=0)
    (_, small), shares = compare(tmp_path, units, 70 + 20j, 120 + 70j)
    assert small[2].max() > 48 and small[2:, -1] == pytest.approx([45, 22], abs=0.05)
    assert shares.max() < 0.05


def test_regfm_a1_would_not_agree_without_its_limiter(tmp_path):
    table, keys, *rest = regfm("small", 50, p_set_kw=40, q_set_kvar=0)
    del keys["limiter"]
    assert compare(tmp_path, (regfm("large", 100), (table, keys, *rest)), 70 + 20j, 120 + 70j)[1].max() > 0.2


def test_a_genset_alone(tmp_path):
    assert compare(tmp_path, [genset()], 40 + 10j, 65 + 25j)[1].max() < 0.05


def test_a_genset_beside_a_battery(tmp_path):
    units = genset(), regfm("battery", 100, p_set_kw=30, q_set_kvar=10)
    assert compare(tmp_path, units, 70 + 20j, 120 + 50j)[1].max() < 0.05


@pytest.mark.parametrize(
    ("unit", "before", "after"),
    [(genset(inertia_s=0.3, governor_s=0.1, x=0.2), 60 + 30j, 35 + 15j), (genset(), 70 + 30j, 90 + 45j)],
    ids=["a light set sheds load", "near full load"],
)
def test_the_voltage_differs_more_where_the_linear_damper_fits_less_well(tmp_path, unit, before, after):
    ((frequency, voltage, p, q),) = compare(tmp_path, [unit], before, after)[1]
    assert max(frequency, p, q) < 0.05 and voltage < 0.08


def test_a_machine_with_subtransients_and_a_slow_field_is_only_roughly_followed(tmp_path):
    """GridLAB-D's default machine and exciter. `exciter_s` was fitted to them."""
    unit = genset(own_machine=True, x=0.398, exciter_s=0.4)
    ((frequency, voltage, p, q),) = compare(tmp_path, [unit], 40 + 10j, 65 + 25j)[1]
    assert max(frequency, p, q) < 0.12 and voltage < 0.35
