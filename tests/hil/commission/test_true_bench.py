"""Commissioning must not make a bench worse that matches its inverters."""

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.commission.advice import Corrections, agreement, corrections
from hil.commission.findings import InverterFindings
from hil.commission.fit import Estimate
from hil.commission.report import Report, with_reach
from hil.commission.session import chosen
from hil.errors import InputError
from synthesis.work import Work
from tests.hil.bench.test_sites import SITE
from tests.hil.commission.rig import Rig


@pytest.mark.quick
@pytest.mark.parametrize(
    ("share", "uncertainty", "result", "tolerance"),
    [
        (1.005, 0.01, "confirmed", {}),
        (1.028, 0.05, "consistent", {}),
        (1.015, 0.01, "consistent", {}),
        (1.07, 0.05, "unclear", {}),
        (1.04, 0.01, "differs", {}),
        (1.2, 0.055, "differs", {"droop": 0.05}),
    ],
)
def test_only_a_value_that_is_ruled_out_is_changed(share, uncertainty, result, tolerance):
    bench = load_bench(BENCHES / "pair.toml")
    stated = bench.problem.grid.inverters[0].droop_p
    found = InverterFindings("left", droop_p=Estimate(share * stated, uncertainty * stated))
    changes = corrections(bench, [found])
    assert agreement(bench.problem, found, "droop_p") == result
    assert (bool(changes.inverters), changes.tolerance) == (result == "differs", tolerance)


@pytest.mark.parametrize(
    ("bench", "name", "read_s"), [("campus", "bess-a", 0.02), ("pair", "left", 0.1), ("gridkit", "dg2", 0.0)]
)
def test_a_true_bench_gets_no_correction(bench, name, read_s):
    rig = Rig(bench, name)
    found = rig.run(prepare=rig.slow_link(read_s))
    changes = corrections(rig.bench, [found])
    assert (found.problems, changes) == ([], Corrections())
    said = "\n".join(Report(rig.bench, [found], changes, "not sought").lines())
    assert "differs" not in said
    assert ("the link is too slow" in said) == bool(read_s)


def test_a_hidden_tau_is_kept_and_covering_its_range_is_shown_to_cost_reach():
    bench = load_bench(BENCHES / "campus.toml")
    hidden = InverterFindings("bess-a", tau_s=Estimate(0.02, 0.01), tau_unseen=True)
    report = with_reach(bench, [hidden], Work())
    (as_it_stands,), (changes, cautious) = report.reach, report.cautious
    assert (report.changes, changes.tolerance) == (Corrections(), {"tau": 0.5})
    assert cautious.p_kw + cautious.q_kvar < as_it_stands.p_kw + as_it_stands.q_kvar
    ruled_out = InverterFindings("bess-a", tau_s=Estimate(0.004, 0.002), tau_unseen=True)
    assert corrections(bench, [ruled_out]).inverters == {"bess-a": {"tau_s": 0.004}}


@pytest.mark.quick
def test_units_that_obey_other_laws_are_not_fitted(tmp_path):
    def site(battery_keys):
        (tmp_path / "site.toml").write_text(SITE.replace("tau_s = 0.02", f"tau_s = 0.02\n{battery_keys}"))
        return load_bench(tmp_path / "site.toml")

    assert chosen(site(""), []) == ["battery"]
    with pytest.raises(InputError, match=r"^diesel cannot be commissioned"):
        chosen(site(""), ["diesel"])
    assert chosen(site('voltage_loop = "regfm-a1"'), []) == ["battery"]
