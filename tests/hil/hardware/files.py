"""The bench and the register maps that describe the mock laboratory to the product."""

from tests.hil.hardware.mock_lab import BANK, NAMES, SOURCE

_MAPS = {
    "inverter": """
[device]
rating_kva = 50
voltage_v = 400
grid_forming = true
[modbus]
first_address = 0
write_function = 6
[measure]
p = { address = 0, table = "input", type = "int16", scale = 10 }
q = { address = 1, table = "input", type = "int16", scale = 10 }
voltage = { address = 2, table = "input", type = "uint16", scale = 0.1 }
frequency = { address = 3, table = "input", type = "uint16", scale = 0.001 }
running = { address = 4, table = "input", type = "uint16", values = [1] }
[control]
p = { address = 10, type = "int16", scale = 10 }
q = { address = 11, type = "int16", scale = 10 }
p_revert = { address = 12, type = "int16", scale = 10 }
q_revert = { address = 13, type = "int16", scale = 10 }
revert_time = { address = 14, type = "uint16", scale = 0.1 }
enable = [{ address = 15, value = 1 }]
revert_remaining = { address = 16, type = "uint16", scale = 0.1 }
""",
    "bank": """
[modbus]
first_address = 0
read_back_s = 4
[control]
p = { address = 0, type = "uint16", scale = 100 }
""",
    "source": """
[device]
sync_check = true
[modbus]
first_address = 0
read_back_s = 6
[control]
voltage = { address = 0, type = "uint16", scale = 0.1 }
switch = { address = 0, table = "coil" }
[measure]
switch = { address = 0, table = "discrete" }
""",
}
VOLTS, MOST_CURRENT = (0.9, 1.1), 1.0
FAR = "dispatch = { p_kw = 50 }"
OPEN, CLOSE = (f'source = {{ name = "grid", connected = {state} }}' for state in ("false", "true"))


def load(kw, more=""):
    return f"load = {{ bus = 1, p_kw = {kw}{more} }}"


def write_bench(
    folder,
    port=None,
    *,
    tied=True,
    hertz=(49, 51),
    loads=(35, 55),
    tau_s=0.05,
    bank="map",
    source="map",
    more="",
):
    """Without a `port` it is a rehearsal. `bank` and `source` are "map", "operator" or None."""
    folder.mkdir(exist_ok=True)
    for name, text in _MAPS.items():
        (folder / f"{name}.toml").write_text(text)

    def real(how, unit, name):
        if how == "map":
            return [f'device = "tcp://127.0.0.1:{port or 1}/{unit}"', f'map = "{name}.toml"']
        return ["operator = true"] * (how == "operator")

    lines = [
        'name = "mock"',
        "base = { power_kva = 100, voltage_v = 400, frequency_hz = 50 }",
        f"limits.voltage_pu = {list(VOLTS)}\nlimits.frequency_hz = {list(hertz)}",
        f"limits.current_pu = {MOST_CURRENT}",
        "link = { period_s = 0.1, delay_s = 0.3 }",
        "ramp = { rate_percent_per_s = 25 }",
        more,
    ]
    for unit, name in enumerate(NAMES, 1):
        lines += ["[[inverter]]", f'name = "{name}"', "bus = 1", "rating_kva = 50", 'set_point = "direct"']
        lines += ["droop_p_percent = 3", "droop_q_percent = 5", f"tau_s = {tau_s}", "p_set_kw = 22.5"]
        lines += ["q_set_kvar = 0", "coupling_r_pu = 0.06", "coupling_x_pu = 0.3"]
        lines += real(port and "map", unit, "inverter")
    lines += ["[[source]]", 'name = "grid"', "bus = 1", "r_pu = 0.02", "x_pu = 0.05"]
    lines += [
        f"connected = {str(tied).lower()}",
        "voltage_range_pu = [0.99, 1.01]",
        *real(source, SOURCE, "source"),
    ]
    lines += ["[[network.loads]]", "bus = 1", "p_kw = 45", "q_kvar = 0", 'model = "impedance"']
    lines += [f"p_range_kw = {list(loads)}", *real(bank, BANK, "bank")]
    (folder / "bench.toml").write_text("\n".join(lines) + "\n")
    return folder / "bench.toml"
