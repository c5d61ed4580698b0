"""A site as "hardware": a capped solar inverter, a battery and a mapped genset, served by an emulator."""

import json
import re

import pytest

from tests.hil.bench.test_sites import site
from tests.runs import emulator, play, scenario_file
from tests.support import ROOT, droopguard

pytestmark = pytest.mark.real_time
MAPS = (ROOT / "examples/maps").as_posix()
DEVICES = (
    ("period_s = 0.1, delay_s = 0.2", "period_s = 0.5, delay_s = 1, revert_s = 2"),
    ('name = "solar"', f'name = "solar"\nmap = "{MAPS}/solar-cap.toml"'),
    ('name = "diesel"', f'name = "diesel"\nmap = "{MAPS}/genset.toml"'),
    ("[[inverter]]", "safety = { device_timeout_s = 1 }\n[[inverter]]"),
)
CAPPED = "available_kw = 30", "available_kw = 30\nq_range_kvar = [0, 0]\np_set_kw = 40"


def bench(folder, *changes, port=None):
    folder.mkdir(exist_ok=True)
    urls = [
        (f'name = "{name}"', f'name = "{name}"\ndevice = "tcp://127.0.0.1:{port + index}/1"')
        for index, name in enumerate(("solar", "battery", "diesel") if port else ())
    ]
    path = site(folder, *DEVICES[:3], *urls, *changes)
    path.write_text(path.read_text().replace(*DEVICES[3], 1))
    return path


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A cloud leaves it 36 kW of sun, and its genset is found 8 kW above the safe set-point."""
    folder = tmp_path_factory.mktemp("lab")
    true = bench(
        folder,
        CAPPED,
        ("available_kw = 30", "available_kw = 36"),
        ("70]\np_set_kw = 40", "70]\np_set_kw = 48"),
    )
    with emulator(folder, true, inverters=3) as plant:
        yield plant


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            (),
            r"only a cap on P, but .* -50000 to 50000 var; give it q_range_kvar = \[0, 0\]",
        ),
        (
            (CAPPED, ("0]\np_set_kw = 40", "0]")),
            "cannot keep a safe set-point of 30 kW; give it p_set_kw = 40",
        ),
    ],
)
def test_what_a_cap_cannot_keep_is_refused(tmp_path, lab, changes, said):
    words = bench(tmp_path, *changes, port=lab.port), scenario_file(tmp_path, 1)
    refused = droopguard("run", *words, "--arm", "--filter", "off", "--allow-unfiltered", cwd=tmp_path)
    assert refused.returncode == 2 and re.search(said, refused.stderr), refused.stderr


def test_an_armed_site_follows_its_commands(tmp_path, lab, capsys):
    events = (
        (0.5, 'dispatch = { inverters = ["solar"], p_kw = 33 }'),
        (0.5, 'dispatch = { inverters = ["diesel"], p_kw = 45 }'),
    )
    run = play(
        tmp_path,
        scenario_file(tmp_path, 15, *events),
        bench(tmp_path, CAPPED, port=lab.port),
        clock="real",
        filter="pooled",
        arm=True,
    )
    assert run.summary["verdict"] == "pass", run.summary["sentence"]
    assert not run.causes("assumption")
    first, last = run.samples("solar")[0], run.samples("solar")[-1]
    assert (first.p_pu, first.available_pu) == pytest.approx((0.36, 0.36), abs=0.002)
    assert run.samples("diesel")[0].p_applied_pu == 0.4 < run.samples("diesel")[-1].p_applied_pu
    assert last.p_pu == pytest.approx(0.33, abs=0.005)
    assert run.samples("battery")[-1].soc_percent == pytest.approx(60, abs=1)
    warned = capsys.readouterr().err
    assert "solar: not checked: it takes only a cap" in warned
    assert "diesel: not checked: it does not show its revert timer" in warned
    assert json.dumps(run.record.manifest["devices"]).count("DG-80") == 1


def test_sun_outside_the_declared_range_is_a_broken_assumption(tmp_path, lab):
    dimmer = bench(
        tmp_path, CAPPED, ("available_range_kw = [10, 40]", "available_range_kw = [10, 32]"), port=lab.port
    )
    run = play(tmp_path, scenario_file(tmp_path, 1), dimmer, clock="real", filter="ramp")
    assert "available" in run.causes("assumption")
