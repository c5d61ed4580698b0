"""The architecture page's recipe for a new kind of unit, followed in a copy of `plant`."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import plant

SIMULATION = """
import json
from plant.dynamics import Simulator
from plant.grid import Grid, Inverter, Line, Load
from plant.units.toy import Toy

common = dict(rating=1, droop_p=3, droop_q=0.05, coupling=0.05j, q_set=0.1, p_range=(-1, 1), q_range=(-1, 1))
toy = Toy("toy", 1, tau=0.01, p_set=0.2, capacity=4, **common)
units = Inverter("droop", 0, tau=0.05, p_set=0.5, **common), toy
plant = Simulator(Grid(units, (Line(0, 1, 0.02j),), (Load(1, 0.7 + 0.2j),)), runs=2)
seen = {"step": plant.step}
for name, time in (("rest", 1.0), ("lag", 1.01), ("end", 2.0)):
    plant.advance(time)
    seen[name] = {"p": plant.power.real.tolist(), "q": plant.power.imag.tolist()}
    seen[name] |= {"omega": plant.omega[0].tolist(), "used": plant.state_of(1).share_used.tolist()}
    plant.p_set[1, 1] = 0.3
print(json.dumps(seen))
"""


def simulate(folder):
    environment = {**os.environ, "PYTHONPATH": str(folder), "NUMBA_OPT": "1", "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-B", "-c", SIMULATION]
    return json.loads(
        subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")


def test_one_file_and_one_line_add_a_kind_and_the_compiled_code_follows_that_file(tmp_path):
    units = tmp_path / "plant" / "units"
    shutil.copytree(Path(plant.__file__).parent, units.parent, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(__file__).with_name("toy_unit.py"), units / "toy.py")
    edit(units / "__init__.py", "_FILES = (", '_FILES = ("toy", ')
    seen = simulate(tmp_path)
    assert seen["step"] < 0.005
    assert seen["rest"]["p"][1] + seen["rest"]["q"][1] == pytest.approx([0.2, 0.2, 0.1, 0.1], abs=1e-4)
    assert seen["lag"]["p"][1] == pytest.approx([0.2, 0.3 - 0.1 / math.e], abs=1e-3)
    assert seen["end"]["p"][0] == pytest.approx([0.5, 0.4], abs=1e-4)
    assert seen["end"]["omega"] == pytest.approx([0, 3.0 * 0.1], abs=1e-3)
    assert seen["rest"]["used"] == pytest.approx([0.2 / 4] * 2, abs=1e-5)

    assert list(tmp_path.rglob("*.nbc")), "nothing was cached, so the rest would show nothing"
    edit(units / "toy.py", "EFFICIENCY = 1.0", "EFFICIENCY = 0.5")
    assert simulate(tmp_path)["rest"]["used"] == pytest.approx([0.4 / 4] * 2, abs=1e-5)
