"""A load step on an island, simulated by GridLAB-D. It imports nothing of droopguard.

Each unit stands behind its own cable from one bus, which has an impedance load. All is balanced, at 480 V and
60 Hz. GridLAB-D derives its set-points from its own power flow, so it is given each unit's first output.
"""

import csv
import math
from typing import NamedTuple

import numpy as np
from gridlabd import GridLabD

VOLTS, HERTZ = 480.0, 60.0
STEP_AT_S, TIME_STEP_S = 1.5, 0.001
_PHASE_V = VOLTS / math.sqrt(3)
_CLOCK = "2001-08-01 12:00:{:09.6f}"


class Unit(NamedTuple):
    kind: str
    """Its class: inverter_dyn or diesel_dg."""
    settings: dict
    cable_ohm: complex
    start_kva: complex
    start_pu: float
    """At the start, the first unit holds its terminal at `start_pu`, and the others give `start_kva`."""


def simulate(folder, units, before_kva, after_kva, duration_s):
    """The times since the step, and each unit's frequency (Hz), voltage (pu), kW and kvar at those times."""
    rows = [(1, before_kva), (STEP_AT_S, after_kva)]
    ohms = [f"{_CLOCK.format(t + 0.1)},{_complex(VOLTS**2 / (1e3 * kva.conjugate()))}" for t, kva in rows]
    (folder / "load.player").write_text(
        f"2001-08-01 11:00:00,{ohms[0].split(',')[1]}\n" + "\n".join(ohms) + "\n"
    )
    (folder / "island.glm").write_text(_model(folder, units, STEP_AT_S + duration_s))
    program = GridLabD()
    program.set_working_directory(str(folder))
    assert program.load_glm(str(folder / "island.glm")) == 0, program.get_messages()
    assert program.run() == 0, program.get_messages()
    program.exit_gld()
    traces = [_trace(folder, index, unit) for index, unit in enumerate(units)]
    return traces[0][0] - STEP_AT_S - 0.1, np.array([trace[1:] for trace in traces])


def _trace(folder, index, unit):
    def columns(name):
        with (folder / f"{name}{index}.csv").open() as file:
            rows = [row for row in csv.reader(file) if not row[0].startswith("#")]
        found = {float(row[0].split()[1].split(":")[2]): list(map(float, row[1:])) for row in rows}
        return np.array([(time, *values) for time, values in sorted(found.items())]).T

    (times, frequency, watts, vars_), (_, real, imaginary) = columns("speed"), columns("meter")
    hertz = frequency / math.tau if unit.kind == "diesel_dg" else frequency
    return times, hertz, np.hypot(real, imaginary) / _PHASE_V, watts / 1e3, vars_ / 1e3


def _complex(value):
    return f"{value.real:+.12g}{value.imag:+.12g}j"


def _object(kind, *children, **settings):
    lines = "".join(f"  {key} {value};\n" for key, value in settings.items())
    return f"object {kind} {{\n{lines}{''.join(child.rstrip() + ';' for child in children)}\n}}\n"


def _model(folder, units, end_s):
    def recorder(name, values):
        return _object(
            "recorder", file=f'"{folder / name}.csv"', property=f'"{values}"', flags="DELTAMODE", interval=1
        )

    node = {"phases": "ABCN", "nominal_voltage": _PHASE_V, "flags": "DELTAMODE"}
    players = (
        _object(
            "player",
            file=f'"{folder / "load.player"}"',
            property=f"constant_impedance_{x}",
            flags="DELTAMODE",
        )
        for x in "ABC"
    )
    step = f"enable_subsecond_models true; deltamode_timestep {TIME_STEP_S * 1e3:g} ms;"
    parts = [
        "clock { timezone UTC0; starttime '2001-08-01 12:00:00'; ",
        f"stoptime '2001-08-01 12:00:{math.ceil(end_s + 1):02}'; }}\n",
        "#set double_format=%+.12lg\n#set deltamode_timestep=100000000\n",
        "#set deltamode_maximumtime=60000000000\n",
        # Were the dynamics forced from the very start, all inverters but the first would keep their output.
        f"#set deltamode_forced_extra_timesteps={round(end_s / TIME_STEP_S)}\n",
        f"module tape;\nmodule powerflow {{ {step} solver_method NR; all_powerflow_delta true; }}\n",
        f"module generators {{ {step} }}\n",
        _object("load", *players, name="bus", **node),
    ]
    for index, unit in enumerate(units):
        start = {
            f"voltage_{x}": _complex(unit.start_pu * _PHASE_V * np.exp(-1j * math.tau * k / 3))
            for k, x in enumerate("ABC")
        }
        values = "voltage_A.real,voltage_A.imag"
        swing = {} if index else {"bustype": "SWING"}
        parts.append(
            _object(
                "meter", recorder(f"meter{index}", values), name=f"meter{index}", **node, **start, **swing
            )
        )
        impedances = {f"z{k}{k}": _complex(unit.cable_ohm) for k in (1, 2, 3)}
        parts.append(_object("line_configuration", name=f"cable{index}", **impedances))
        ends = {"from": f"meter{index}", "to": "bus"}
        parts.append(
            _object("overhead_line", phases="ABCN", **ends, length="1 mile", configuration=f"cable{index}")
        )
        va = 1e3 * unit.start_kva
        if unit.kind == "diesel_dg":
            speed, output = (
                "rotor_speed,pwr_electric.real,pwr_electric.imag",
                {f"power_out_{x}": _complex(va / 3) for x in "ABC"},
            )
        else:
            speed, output = "freq,VA_Out.real,VA_Out.imag", {"Pref": va.real, "Qref": va.imag}
        settings = {"parent": f"meter{index}", "flags": "DELTAMODE", **output, **unit.settings}
        parts.append(_object(unit.kind, recorder(f"speed{index}", speed), **settings))
    return "".join(parts)
