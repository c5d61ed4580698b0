import json
import shlex

import pytest

from hil import builtin
from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.scenario.read_scenario import load_scenario
from tests.networks import matpower_case


def verdict(folder, bench, scenario, choice):
    status = main(
        ["run", str(bench), str(scenario), "--clock", "virtual", "--filter", choice, "--out", str(folder)]
    )
    return status, json.loads((folder / "summary.json").read_text())["verdict"]


def test_the_command_that_init_prints_passes_only_with_the_filter(tmp_path, capsys):
    assert main(["init", str(tmp_path / "my lab")]) == 0
    _, _, _, bench, scenario = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert verdict(tmp_path / "on", bench, scenario, "auto") == (0, "pass")
    summary = json.loads((tmp_path / "on" / "summary.json").read_text())
    assert summary["delivered_share"] > 0.9 and summary["outside_certificate"] == []
    assert verdict(tmp_path / "off", bench, scenario, "off") == (1, "fail")


def test_what_the_starter_has_in_comments_works_too(tmp_path):
    main(["init", str(tmp_path)])
    (tmp_path / "day.csv").write_text("time_s,p_kw\n0,1\n")
    text = (tmp_path / "bench.toml").read_text()
    for start in ("internal_x", "p_limit", "q_limit", "limits"):
        text = text.replace(f"# {start}", start)
    (tmp_path / "bench.toml").write_text(text)
    bench = load_bench(tmp_path / "bench.toml")
    assert bench.problem.limits.of("battery").current == 2
    battery = bench.problem.grid.inverters[0]
    assert (battery.direct, battery.internal_x, battery.p_limit, battery.q_limit) == (True, 0.15, 0.9, 0.44)
    text = (tmp_path / "scenario.toml").read_text()
    for action in ("dispatch", "line", "inverter", "fault"):
        text = text.replace(f"# {action} =", f"[[event]]\nat_s = 14\n{action} =")
    for start in ("[expect]", "frequency_hz", "settling_s"):
        text = text.replace(f"# {start}", start)
    (tmp_path / "all.toml").write_text(text)
    plain, full = (load_scenario(tmp_path / name, bench) for name in ("scenario.toml", "all.toml"))
    assert len(full.events) == len(plain.events) + 4
    assert full.expect.settling_s == 2.5


def test_init_writes_nothing_if_a_file_is_in_the_way(tmp_path, capsys):
    (tmp_path / "scenario.toml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 2
    assert "scenario.toml already exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert main(["init", str(tmp_path / "scenario.toml")]) == 2


@pytest.mark.parametrize("name", builtin.bench_names())
def test_each_example_comes_with_scenarios_that_fit_it(tmp_path, name, capsys):
    assert main(["init", str(tmp_path), "--example", name]) == 0
    bench = load_bench(tmp_path / "bench.toml")
    scenarios = [path for path in tmp_path.glob("*.toml") if path != bench.path]
    assert bench.name == name
    assert shlex.split(capsys.readouterr().out.splitlines()[-1])[-1] in map(str, scenarios)
    assert all(load_scenario(path, bench).duration_s for path in scenarios)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("gridkit", "voltage-sag"),
        ("gridkit", "tug-of-war"),
        ("campus", "hostile"),
        ("pair", "hostile"),
        ("grid-tied", "hostile"),
    ],
)
def test_the_hostile_scenarios_break_limits_only_without_the_filter(tmp_path, name, kind):
    files = builtin.BENCHES / f"{name}.toml", builtin.SCENARIOS / f"{name}-{kind}.toml"
    assert verdict(tmp_path / "off", *files, "off") == (1, "fail")
    assert verdict(tmp_path / "on", *files, "auto") == (0, "pass")


def test_init_places_inverters_on_a_network(tmp_path):
    assert main(["init", str(tmp_path), "--inverters", "3"]) == 2
    assert main(["init", str(tmp_path), "--network", str(matpower_case("case33bw")), "--inverters", "3"]) == 0
    bench = load_bench(tmp_path / "bench.toml")
    assert len(bench.devices) == 3
    assert bench.problem.auto_rate and bench.problem.limits.continuous.current == 1.2
    assert load_scenario(tmp_path / "scenario.toml", bench).events
