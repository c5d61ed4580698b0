"""Campaigns on sites: available power steps, and a genset's minimum load is a limit."""

import numpy as np
import pytest

from benchmarks.population import FIRST_SITE, draw
from hil.bench.read_bench import load_bench
from hil.campaign.batch import simulate
from hil.campaign.campaign import Settings, run_campaign
from hil.campaign.emulated_bench import envelope_of
from hil.campaign.export import to_scenario
from hil.campaign.linear import Linearised
from hil.campaign.peaks import own_limits, watched
from hil.campaign.script import FULL, Script
from hil.campaign.words import lines
from hil.scenario.scenario import AvailableStep
from hil.telemetry.folder import RunFolder
from plant.units.genset import Genset
from synthesis.work import Work
from tests.hil.bench.test_sites import SITE

WIDE = (
    ("[0.88, 1.1]", "[0.5, 1.5]"),
    ("[48, 52]", "[40, 60]"),
    ("= 1.5", "= 5"),
)
"""No other limit breaks."""


def site(folder, *changes):
    text = SITE
    for old, new in changes:
        text = text.replace(old, new)
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return load_bench(folder / "site.toml")


def test_a_cloud_moves_its_power_to_the_others_and_is_written_as_an_event(tmp_path):
    envelope = envelope_of(site(tmp_path), None)
    quiet = Script("test", 0, np.zeros((30, envelope.columns.count), np.int8), np.zeros((4, 3), np.int8))
    cloudy = Script("test", 0, quiet.signals.copy(), quiet.traits)
    cloudy.signals[5:, envelope.columns.demands.start + 1] = -FULL
    battery_current = simulate(envelope, [quiet, cloudy]).peaks[4, 1]
    assert battery_current[1] - battery_current[0] == pytest.approx(0.2 * 5 / 6 / 2, abs=0.02)
    (event,) = to_scenario(envelope, cloudy).events
    assert event == AvailableStep(pytest.approx(0.5, abs=1e-5), "solar", 0.1)


def test_the_linear_plant_has_a_gain_for_both_the_set_point_and_the_available_power(tmp_path):
    bench = site(tmp_path)
    own_p = Linearised(bench.problem).pulse_response(0)[:, 2].sum(axis=0)
    assert own_p[[0, envelope_of(bench, None).columns.demands.start + 1]] == pytest.approx(1, abs=0.01)


def test_a_genset_below_its_minimum_load_is_a_failure_that_the_agents_reproduce(tmp_path):
    bench, out = site(tmp_path, ("[20, 70]", "[20, 700]"), *WIDE), tmp_path / "out"
    out.mkdir()
    summary = run_campaign(bench, [None], Settings(6, 1), out, Work())
    result = summary["filters"]["off"]
    (failure,) = (each for each in result["scenarios"] if each["limit"] == "p-limit")
    assert result["margins"]["p-limit"]["inverter"] == "diesel" and failure["reproduced"], failure["detail"]
    assert any("available to solar stepped within 0.1 to 0.4 pu" in words for words in result["varied"])
    low, _ = RunFolder(out / "off-p-limit").summary["extremes_by_inverter"]["diesel"]["p_pu"]
    assert f"reaches {100 * (3.6 - low) / 3.4:.4f} %" in failure["detail"]
    result["margins"]["p-limit"] |= {"worst": 1207.8444, "margin": -1107.8444}
    row = next(line for line in lines(summary) if line.startswith("  p-limit"))
    assert row.split()[:5] == ["p-limit", "100", "%", "1207.8444", "-1107.8444"]


def test_a_simulated_limiter_is_no_limit(tmp_path):
    bench = site(tmp_path, ("soc_percent = 60", 'soc_percent = 60\nlimiter = "regfm-a1"'))
    assert np.isinf(own_limits(bench.problem)[:, :2, 1]).all()
    assert watched(bench.problem)[5:] == ("p-limit",)


def test_the_random_sites_have_every_kind_of_unit(tmp_path):
    grids = [draw(seed, "screened", tmp_path).problem.grid for seed in range(FIRST_SITE, FIRST_SITE + 16)]
    units = [unit for grid in grids for unit in grid.inverters]
    for part in ("limiter", "voltage_loop", "volt_var", "freq_watt", "available_range"):
        assert any(getattr(unit, part, None) for unit in units), part
    assert any(isinstance(unit, Genset) for unit in units) and any(grid.sources for grid in grids)
    assert not any(unit.has_curves for grid in grids[::2] for unit in grid.inverters)
