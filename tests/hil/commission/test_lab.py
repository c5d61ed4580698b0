"""From a wrong bench to an armed run, over real sockets, with the commands that a user types."""

import json
import signal

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.cli import main
from tests.benches import bench_values, write_bench
from tests.hil.commission.test_command import pasted
from tests.runs import background, emulator, scenario_file

pytestmark = pytest.mark.real_time


CAMPUS = BENCHES / "campus.toml"
NAMES = ("bess-a", "bess-b", "bess-c")


def finished(folder, *words):
    with background(folder, *words) as process:
        assert process.wait(400) == 0, process.log.read_text()
    return process.log.read_text()


def as_hardware(folder, values, port):
    for index, unit in enumerate(values["inverter"]):
        unit.pop("emulator", None)
        unit["device"] = f"tcp://127.0.0.1:{port + index}/1"
    return write_bench(folder, values=values)


def test_a_wrong_bench_is_corrected_and_then_holds_every_limit(tmp_path, capsys):
    values = bench_values("campus")
    values["safety"] = {"device_timeout_s": 2}
    values["link"]["revert_s"] = 2
    for unit, wrong in zip(values["inverter"], (0.5, 1.6, 0.7), strict=True):
        unit["emulator"] = {key: unit.pop(key) for key in ("set_point", "droop_p", "droop_q", "tau_s")}
        true = unit["emulator"]
        unit.update(droop_p=true["droop_p"] * wrong, droop_q=true["droop_q"] / wrong, tau_s=0.1)

    # On the virtual clock, so that the intervals are the same every time: one in twenty may miss the truth.
    assert main(["commission", str(write_bench(tmp_path, values=values)), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert said["filter"] == "ramp"
    values = pasted(values, said["corrections"])
    corrected, true = load_bench(write_bench(tmp_path, values=values)).problem, load_bench(CAMPUS).problem
    for unit, actual in zip(corrected.grid.inverters, true.grid.inverters, strict=True):
        assert (unit.direct, unit.internal_x) == (True, 0)
        assert abs(actual.droop_p / unit.droop_p - 1) <= corrected.tolerance.droop <= 0.1
        assert abs(actual.droop_q / unit.droop_q - 1) <= corrected.tolerance.droop
        assert abs(actual.tau / unit.tau - 1) <= corrected.tolerance.tau

    # The lab's load bank starts once every inverter is armed, which commissioning would have set off.
    loads = scenario_file(
        tmp_path,
        600,
        *(
            (at_s, f"load = {{ bus = {bus}, p_pu = {p}, q_pu = {q} }}")
            for at_s, bus, p, q in (
                (6, 4, 0.75, 0.25),
                (6, 5, 0.45, 0.15),
                (15, 4, 0.25, 0.05),
                (15, 5, 0.1, 0),
            )
        ),
    )
    hostile = scenario_file(
        tmp_path,
        20,
        *(
            (at_s, f'dispatch = {{ inverters = ["{name}"], p_pu = {way * size}, q_pu = {way * size} }}')
            for at_s, ways in ((0.5, (-1, 1, 1)), (10, (1, -1, -1)))
            for name, size, way in zip(NAMES, (1.0, 0.5, 0.4), ways, strict=True)
        ),
    )
    truth, out = tmp_path / "truth.json", tmp_path / "run"
    with emulator(tmp_path, CAMPUS, "--scenario", loads, "--summary", truth, inverters=3) as served:
        bench = as_hardware(tmp_path, values, served.port)
        said = finished(tmp_path, "run", bench, hostile, "--filter", "ramp", "--arm", "--out", out)
        served.send_signal(signal.SIGTERM)
        assert served.wait(60) == 0, served.log.read_text()
    assert "Filter: ramp" in said
    assert "cut by the box bound" in said or "slowed" in said
    assert json.loads((out / "summary.json").read_text())["verdict"] == "pass"
    assert json.loads(truth.read_text())["verdict"] == "pass"
