"""IEEE 1547's volt-var and frequency-watt, beside EPRI's OpenDER. `pytest -s` prints the figures.

Each program keeps its own defaults for the standard's curves. A stiff source gives both the same voltage and
frequency.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
from opender import DER, DER_PV

from hil.bench.read_bench import load_bench
from plant.dynamics import Simulator

STEP_S, HOLD_S, TAU_S = 0.02, 11.0, 0.1
BENCH = """
name = "solar"
base = {{ power_kva = 100, voltage_v = 480, frequency_hz = 60 }}
limits = {{ voltage_pu = [0.8, 1.2], frequency_hz = [56, 64], current_pu = 2 }}
link = {{ period_s = 0.1, delay_s = 0.1 }}
source = [{{ name = "grid", bus = 1, r_pu = 0.00005, x_pu = 0.0001 }}]

[[inverter]]
name = "solar"
mode = "following"
bus = 1
rating_kva = 100
tau_s = 0.1
coupling_r_pu = 0.00005
coupling_x_pu = 0.0001
p_set_kw = 60
q_set_kvar = 0
available_kw = 85
{curves}
"""
BOTH = 'volt_var = "ieee-1547"\nfreq_watt = "ieee-1547"'
VOLTAGES = [(1.05, 60), (1.09, 60), (1.0, 60), (0.95, 60), (0.9, 60)]
FREQUENCIES = [(1, 60.5), (1, 61.1), (1, 60), (1, 59.5), (1, 59), (1, 60.02), (1.06, 60.02), (1.06, 60.6)]


@pytest.fixture
def differences(tmp_path, monkeypatch):
    monkeypatch.setattr(DER, "t_s", STEP_S)

    def follow(levels, hertz_per_s=math.inf, curves=BOTH):
        """Ours less OpenDER's P and Q, as shares of rating, by level and by time since its start."""
        (tmp_path / "bench.toml").write_text(BENCH.format(curves=curves))
        grid = load_bench(tmp_path / "bench.toml").problem.grid
        ours = Simulator(grid)
        theirs = DER_PV(
            QV_MODE_ENABLE=True, AP_LIMIT_ENABLE=True, AP_LIMIT=0.6, NP_INV_DELAY=TAU_S * math.log(10)
        )
        theirs.update_der_input(p_dc_pu=0.85, v_pu=1.0, f=60.0)
        theirs.run()
        found, hertz = np.zeros((len(levels), round(HOLD_S / STEP_S), 2)), 60.0
        for (voltage, target), rows in zip(levels, found, strict=True):
            for row in rows:
                hertz += float(np.clip(target - hertz, -hertz_per_s * STEP_S, hertz_per_s * STEP_S))
                source = replace(grid.sources[0], voltage=voltage, omega=math.tau * (hertz - 60))
                if source != ours.grid.sources[0]:
                    ours.set_grid(grid.with_source(source))
                ours.advance(ours.time + STEP_S)
                theirs.update_der_input(v_pu=float(voltage), f=hertz)
                theirs.run()
                row[:] = ours.power[0].real - theirs.p_out_pu, ours.power[0].imag - theirs.q_out_pu
        assert theirs.der_status == "Continuous Operation"
        percent = 100 * np.abs(found)
        print(f"\nP and Q, in % of rating: at most {percent.max(axis=(0, 1)).round(2)}, after 0.5 s", end=" ")
        print(f"{percent[:, 25:].max(axis=(0, 1)).round(2)}, at rest {percent[:, -1].max(axis=0).round(2)}")
        return np.abs(found)

    return follow


def test_volt_var_through_steps_of_voltage(differences):
    assert differences(VOLTAGES).max() < 0.01


def test_frequency_watt_through_ramps_of_frequency(differences):
    assert differences(FREQUENCIES, hertz_per_s=0.5).max() < 0.01


def test_steps_of_frequency_differ_only_while_the_frequency_is_being_measured(differences):
    """OpenDER is told the frequency. This inverter measures it with a phase-locked loop."""
    found = differences(FREQUENCIES)
    assert found[:, 25:].max() < 0.012 and found[:, -1].max() < 0.01


def test_it_would_not_agree_without_the_curves(differences):
    assert (differences([(1.06, 60.6)], curves="")[0, -1] > 0.1).all()
