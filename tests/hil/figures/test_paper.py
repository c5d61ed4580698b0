"""The paper's filter as a user meets it: its plots, and a run through the agents."""

import re

import numpy as np
import pytest
from matplotlib.image import imread

from hil.builtin import SCENARIOS
from hil.cli import main
from hil.figures import bounds
from hil.figures.plot import Study
from tests.papers import found
from tests.runs import play


def test_the_command_draws_seven_plots_and_a_certificate_that_verifies(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    findings = {int(line[0]): line for line in capsys.readouterr().out.splitlines() if ".png" in line}
    plots, page = sorted(tmp_path.glob("*.png")), (tmp_path / "index.html").read_text(encoding="utf-8")
    assert len(plots) == 7 and all(
        f'src="{plot.name}"' in page and imread(plot).std() > 0.05 for plot in plots
    )
    assert int(re.search(r"(\d+) of 100 runs left", findings[4])[1]) > 50
    assert int(re.search(r"(\d+) broke", findings[4])[1]) > 5
    assert int(re.search(r"uq in (\d+)", findings[6])[1]) > 5
    assert " 0 of 100 runs left the set and 0 broke" in findings[5]
    held = {name: float(ms) for name, ms in re.findall(r"(γ = \S+|sampled) up to (\S+) ms", findings[7])}
    assert held["γ = 100"] < held["γ = 1"] <= held["γ = 0.1"] < held["sampled"]
    assert main(["verify", str(tmp_path / "bench.toml"), str(tmp_path / "certificate.json")]) == 0


def test_a_folder_that_holds_something_is_refused(tmp_path):
    (tmp_path / "mine.txt").write_text("keep")
    assert main(["paper", "--out", str(tmp_path)]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_the_bounds_widen_with_beta_and_with_gamma():
    study = Study(found("paper").problem, found("paper").data, "inv3")
    v = np.array([-0.3, -0.1, 0.1, 0.15])
    widths = [np.ptp(bounds.safe_uq(study, *each, 0.0, v), axis=0) for each in ((1, 0), (2, 0), (2, 1))]
    assert widths[1] == pytest.approx(2 * widths[0]) and (widths[2] > widths[1]).all()
    assert np.isnan(bounds.safe_uq(study, 1, 1, 0.0, np.array([-0.41, 0.21]))).all()


def test_at_the_benchs_own_timing_it_warns_and_voltage_sag_breaks_no_limit(tmp_path):
    with pytest.warns(UserWarning, match="proven for continuous time only"):
        played = play(tmp_path, SCENARIOS / "voltage-sag.toml", filter="paper", clock="virtual")
    assert played.summary["verdict"] == "pass" and played.summary["commands"]["modified"] > 0
