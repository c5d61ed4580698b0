"""The built-in site, and the example of a site controller."""

import pytest

from hil.api import run
from hil.builtin import BENCHES, SCENARIOS
from tests.support import ROOT

SITE = BENCHES / "site.toml"


@pytest.mark.parametrize("name", ["cloud", "genset-loss", "islanding", "hostile"])
def test_its_scenarios_pass(tmp_path, name):
    result = run(SITE, SCENARIOS / f"site-{name}.toml", out=tmp_path)
    assert result.passed, result.summary["sentence"]


def test_the_controller_holds_the_tie_islands_and_resynchronises(tmp_path):
    controller = f"{ROOT / 'examples/controllers/site_controller.py'}:control"
    scenario = SCENARIOS / "site-controller.toml"
    result = run(SITE, scenario, out=tmp_path, controller=controller, values={"island_at_s": 25})
    assert result.passed, result.summary["sentence"]
    tie = result.series("tie")
    (apart,) = (tie["closed"] == 0).nonzero()
    assert abs(tie["p_kw"][apart[0] - 1]) < 3 and abs(tie["angle_deg"][apart[-1]]) < 10
    assert tie["time_s"][apart[-1]] - tie["time_s"][apart[0]] > 15 and tie["closed"][-1] == 1
