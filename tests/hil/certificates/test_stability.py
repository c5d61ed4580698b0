"""A bench that its inductors make unstable gets no certificate, however one is asked for."""

import json
import tomllib

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, STARTER
from hil.cli import main
from hil.errors import InputError
from hil.runs.options import Options
from hil.runs.preflight import set_up
from synthesis.kinds import names
from synthesis.stability import stability
from tests.benches import scenario_of, write_bench
from tests.plant.test_inductors import STIFF_PAIR
from tests.runs import scenario_file

CAUSE = "its inductors make the bench unstable at rest"


def stiff(folder, edits=None):
    return write_bench(folder, edits, tomllib.loads(STIFF_PAIR.read_text()))


def command(capsys, *words):
    status = main([str(word) for word in words])
    return status, " ".join(" ".join(capsys.readouterr()).split())


@pytest.mark.quick
@pytest.mark.parametrize("filter", ["auto", *names()])
def test_no_filter_is_certified(tmp_path, capsys, filter):
    status, said = command(capsys, "synth", STIFF_PAIR, "--filter", filter, "--out", tmp_path / "c.json")
    assert (status, said.count(CAUSE)) == (2, 1)
    assert "east and west at 61 Hz (383 rad/s) grows at a rate of 18.8 a second" in said


@pytest.mark.quick
@pytest.mark.parametrize(
    ("words", "edits"),
    [
        ("all droop gains at 54%", {"droop_p": 3.7699 * 0.54, "droop_q": 0.05 * 0.54}),
        ("2 times their tau_s", {"tau_s": 0.02}),
        ("4 times their coupling_r", {"coupling_r_pu": 0.01}),
    ],
)
def test_each_cure_that_is_named_works(tmp_path, words, edits):
    assert words in stability(load_bench(STIFF_PAIR).problem).refusal
    cured = stiff(tmp_path, {f"inverter.{k}.{key}": x for k in (0, 1) for key, x in edits.items()})
    found = stability(load_bench(cured).problem)
    assert found.refusal is None
    assert "stable only up to 1." in found.warning


def test_static_lines_overrule_it_and_neither_file_nor_cache_carries_that_over(tmp_path, capsys):
    stored, scenario = tmp_path / "c.json", scenario_file(tmp_path, 1)
    static = stiff(tmp_path, {"model.lines": "static"})
    status, said = command(capsys, "synth", static, "--filter", "pooled", "--out", stored)
    assert status == 0
    assert "Computed" not in said and "not checked that the inductors" in said
    assert all(x.startswith("With static lines: ") for x in json.loads(stored.read_text())["proven"])
    broker = "--broker", "mqtt://127.0.0.1:1"
    for expected, words in (
        (2, ("run", STIFF_PAIR, scenario, "--clock", "virtual", "--filter", "pooled")),
        (2, ("synth", STIFF_PAIR, "--from", stored, "--out", tmp_path / "other.json")),
        (1, ("verify", STIFF_PAIR, stored)),
        (1, ("run", STIFF_PAIR, scenario, "--clock", "virtual", "--certificate", stored)),
        (1, ("campaign", STIFF_PAIR, "--certificate", stored, "--out", tmp_path / "campaign")),
        (1, ("agent", STIFF_PAIR, "east", *broker, "--certificate", stored, "--arm")),
        (1, ("allocator", STIFF_PAIR, *broker, "--certificate", stored)),
    ):
        status, said = command(capsys, *words)
        assert (status, CAUSE in said) == (expected, True), said


def test_a_topology_that_is_unstable_has_no_certificate_and_is_not_armed(tmp_path):
    edits = {"inverter.1.connected": False, "inverter.0.p_set_pu": 0.8, "inverter.0.q_set_pu": 0.2}
    bench = load_bench(stiff(tmp_path, edits))
    scenario = scenario_of(tmp_path, bench, (2, 'inverter = { name = "west", connected = true }'))
    setup = set_up(bench, scenario, Options(clock="virtual", filter="box"))
    (departure,) = setup.departures
    assert departure.successor is None and CAUSE in departure.message
    assert [x for x in setup.warnings if x.startswith(f"after the switching at 2 s, {CAUSE}")]
    for filter in ("box", "off"):
        with pytest.raises(InputError, match=f"--arm is refused: after the switching at 2 s, {CAUSE}"):
            set_up(bench, scenario, Options(filter=filter, arm=True, allow_unfiltered=True))


@pytest.mark.quick
@pytest.mark.parametrize(
    "path", [*sorted(BENCHES.glob("*.toml")), STARTER / "bench.toml"], ids=lambda x: x.stem
)
def test_the_benches_that_ship_are_stable_at_three_times_their_droop(path):
    found = stability(load_bench(path).problem)
    assert (found.refusal, found.warning) == (None, None)
