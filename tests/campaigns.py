"""What the campaign's tests share."""

import copy
from dataclasses import replace
from functools import cache

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.campaign.emulated_bench import envelope_of
from hil.certificates.obtain import obtain


@cache
def bench(name="four-inverter"):
    return load_bench(BENCHES / f"{name}.toml")


def edited_bench(folder, old, new, name="four-inverter"):
    text = (BENCHES / f"{name}.toml").read_text()
    assert old in text
    (folder / "edited.toml").write_text(text.replace(old, new), encoding="utf-8")
    return load_bench(folder / "edited.toml")


def envelope_for(bench, choice, beyond=1):
    return envelope_of(bench, obtain(bench, choice), beyond)


def weakened(certified, change):
    """`change` alters each inverter's numbers. No command would accept the result."""
    data = copy.deepcopy(certified.certificate.data)
    for numbers in data["inverters"].values():
        change(numbers)
    return replace(certified, certificate=replace(certified.certificate, data=data))


MIXED = """
name = "mixed"
base = { power_kva = 30, voltage_v = 400, frequency_hz = 50 }
limits = { voltage_pu = [0.9, 1.1], frequency_hz = [49.0, 51.0], current_pu = 1.2 }
link = { period_s = 0.1, delay_s = 0.25 }

[[inverter]]
name = "direct"
bus = 1
rating_pu = 1.0
droop_p = 6.0
droop_q = 0.05
tau_s = 0.05
set_point = "direct"
internal_x_pu = 0.1
coupling_r_pu = 0.012
coupling_x_pu = 0.05
p_set_pu = 0.4
q_set_pu = 0.1
p_limit_pu = 0.9

[[inverter]]
name = "filtered"
bus = 2
rating_pu = 1.0
droop_p = 5.0
droop_q = 0.05
tau_s = 0.1
coupling_r_pu = 0.012
coupling_x_pu = 0.15
p_set_pu = 0.4
q_set_pu = 0.1
q_limit_pu = 0.38

[network]
lines = [{ from = 1, to = 2, r_pu = 0.03, x_pu = 0.02 }]
loads = [{ bus = 2, p_pu = 0.8, q_pu = 0.15, model = "impedance", p_range_pu = [0.5, 1.0] }]
"""


def mixed_bench(folder):
    """Both kinds of inverter, an internal reactance, the inverters' own limits, and a slow link."""
    (folder / "mixed.toml").write_text(MIXED, encoding="utf-8")
    return load_bench(folder / "mixed.toml")
