"""What the checker cannot prove is tried on the bench again, whatever the file says."""

import copy
from dataclasses import replace
from pathlib import Path

import pytest

from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain, obtain_filter, read_certificate, verify
from hil.certificates.permission import timing_warnings
from hil.errors import Disproved, InputError
from synthesis.check import FalseCertificate
from synthesis.find import certify
from synthesis.kinds import check, make_law
from synthesis.problem import NoCertificate
from tests.runs import FOUR

STORED = Path(__file__).parents[2] / "stored/format-1"
FILES = {"sampled": "run/certificate.json", "paper": "paper.json"}


def without_guards(bench, keep_reach):
    certificate = obtain_filter(bench, "sampled").certificate
    data = copy.deepcopy(certificate.data)
    for entry in data["inverters"].values():
        entry["guard"]["cap"] = 1e3
        for channel in (entry["guard"][key] for key in "pq"):
            channel.update(step=1e3, ease=1e3, floor=1e3, reach=[-1, channel["reach"][1], 1])
            if not keep_reach:
                del channel["reach"], channel["pace"]
    return replace(certificate, data=data)


def test_a_guard_edited_to_do_nothing_is_refused():
    bench = load_bench(FOUR)
    with pytest.raises(Disproved, match=r"edited\.json is refused.*current limit"):
        verify(bench, without_guards(bench, keep_reach=True), Path("edited.json"))


def test_passing_such_a_guard_off_as_an_old_one_gains_nothing():
    bench = load_bench(FOUR)
    certified = verify(bench, without_guards(bench, keep_reach=False), Path("edited.json"))
    low, _, high = certified.certificate.data["inverters"]["inv1"]["guard"]["p"]["reach"]
    assert high - low < 0.4


def test_an_old_certificate_gets_a_reach_and_advice_each_time(capsys):
    bench = load_bench(STORED / "run/bench.toml")
    for _ in range(2):
        certified = obtain(bench, "auto", STORED / FILES["sampled"])
        assert "Find it anew" in capsys.readouterr().err
        unit = bench.problem.grid.inverters[0]
        low, nominal, high = certified.certificate.data["inverters"][unit.name]["guard"]["p"]["reach"]
        assert unit.p_range[0] < low < nominal == unit.p_set < high
        assert make_law(certified.certificate, unit.name).bounds((1.0, 0.0, 1.1, 0.0, None)).p_max >= nominal


def test_an_edited_cycle_does_not_unlock_arming():
    bench = load_bench(FOUR)
    certified = obtain_filter(bench, "paper")
    certificate = replace(certified.certificate, data={**certified.certificate.data, "measured_cycle_s": 9.0})
    edited = replace(certified, certificate=certificate)
    assert "unchecked" in timing_warnings(bench, edited, armed=False)[0]
    with pytest.raises(InputError, match="--arm is refused"):
        timing_warnings(bench, edited, armed=True)


def test_a_true_cycle_still_does():
    bench = load_bench(STORED / "run/bench.toml")
    (warning,) = timing_warnings(bench, obtain(bench, "auto", STORED / FILES["paper"]), armed=True)
    assert "hold up to 40 ms" in warning


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"direct": True}, "set_point"),
        ({"internal_x": 0.05}, "internal_x_pu"),
        ({"p_limit": (-1.0, 1.0)}, "p_limit_pu"),
        ({"q_limit": (-1.0, 1.0)}, "q_limit_pu"),
    ],
)
def test_search_and_checker_refuse_inverters_that_they_do_not_cover(name, change, key):
    problem = load_bench(STORED / "run/bench.toml").problem
    problem = replace(problem, grid=problem.grid.with_inverter(replace(problem.grid.inverters[1], **change)))
    with pytest.raises(NoCertificate, match=f"{key}.*mapped"):
        certify(problem, name)
    with pytest.raises(FalseCertificate, match=f"{key}.*mapped"):
        check(problem, read_certificate(STORED / FILES[name]))
