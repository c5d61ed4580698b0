"""The manual's Python examples run, and its TOML examples are read as what they show."""

import re
import shutil
import subprocess
import sys
import tomllib

import pytest

import droopguard
from hil import api
from hil.bench.read_bench import load_bench
from hil.devices.maps.read import load_map
from hil.scenario.read_scenario import load_scenario
from tests.benches import bench_values, write_bench
from tests.networks import pandapower_file
from tests.runs import FOUR
from tests.support import ROOT
from tests.support import droopguard as command

pytestmark = pytest.mark.quick


def examples(language):
    found = [
        pytest.param(text, id=f"{page.relative_to(ROOT)}-{number}")
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
        for number, text in enumerate(re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text()), 1)
    ]
    assert found
    return found


def test_both_import_names_give_the_same_objects():
    assert droopguard.__all__ == api.__all__
    assert [name for name in api.__all__ if getattr(droopguard, name) is not getattr(api, name)] == []


@pytest.mark.parametrize("code", examples("python"))
def test_python(code, tmp_path):
    shutil.copy(FOUR, tmp_path / "bench.toml")
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    runner = ["-m", "pytest"] if "def test_" in code else []
    done = subprocess.run(
        [sys.executable, *runner, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def overlaid(whole, part):
    """A table of an array adds to the one of the same name, or to the first if it has no name."""
    for key, value in part.items():
        if isinstance(value, dict) and key in whole:
            overlaid(whole[key], value)
        elif key == "inverter":
            for table in value:
                named = [unit for unit in whole[key] if unit["name"] == table.get("name", unit["name"])]
                named[0].update(table) if named else whole[key].append(table)
        else:
            whole[key] = value
    return whole


@pytest.mark.parametrize("text", [text for text in examples("toml") if tomllib.loads(text.values[0])])
def test_toml(text, tmp_path):
    """A part of a scenario or of a bench is read together with `four-inverter`."""
    values, path = tomllib.loads(text), tmp_path / "example.toml"
    path.write_text(text, encoding="utf-8")
    if values.keys() & {"duration_s", "event", "expect"}:
        path.write_text(("" if "duration_s" in values else "duration_s = 600\n") + text, encoding="utf-8")
        assert load_scenario(path, load_bench(FOUR)).duration_s == values.get("duration_s", 600)
    elif values.keys() & {"sunspec", "modbus", "measure", "control"}:
        path.write_text(("" if "format" in values else "format = 1\n") + text, encoding="utf-8")
        assert load_map(path, 100e3)
    elif values.keys() >= {"name", "base", "inverter"}:
        assert load_bench(path).name == values["name"]
    elif name := values.get("network", {}).get("file"):
        import pandapower

        feeder = pandapower_file("case33bw", tmp_path).rename(tmp_path / name)
        assert command("init", tmp_path / "new", "--network", feeder).returncode == 0
        whole = tomllib.loads((tmp_path / "new" / "bench.toml").read_text(encoding="utf-8"))
        if "replaced" in values["network"]:
            net = pandapower.from_json(feeder)
            pandapower.create_sgen(net, 5, 0.1)
            pandapower.create_storage(net, 6, 0.1, 0.2)
            pandapower.to_json(net, feeder)
        assert feeder in load_bench(write_bench(tmp_path, values=overlaid(whole, values))).includes
    else:
        assert load_bench(write_bench(tmp_path, values=overlaid(bench_values(), values))).devices
