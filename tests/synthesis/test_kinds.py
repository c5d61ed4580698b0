"""A kind of filter is one value: nothing else knows a filter by name, and it covers only what it lists."""

import ast
import json
import subprocess
import sys
from dataclasses import MISSING, dataclass, fields, replace

import pytest

from filter import Claims
from filter.fixed import FixedBounds
from hil.bench.read_bench import load_bench
from hil.cli import main
from synthesis.check import FalseCertificate, Proof
from synthesis.find import certify
from synthesis.kinds import KINDS, FilterKind, check, kind_of, names, parts, uncovered
from synthesis.kinds.kind import SIMULATED
from synthesis.problem import NoCertificate
from synthesis.replug import recertify
from tests.support import ROOT

pytestmark = pytest.mark.quick
PAIR = ROOT / "hil" / "builtin" / "benches" / "pair.toml"


class Pinned:
    """A whole kind: it holds every set-point at nominal."""

    def find(problem, work):
        return {
            "inverters": {x.name: {"p": [x.p_set] * 2, "q": [x.q_set] * 2} for x in problem.grid.inverters}
        }

    def check(problem, data):
        if data != Pinned.find(problem, None):
            raise FalseCertificate("a set-point is not nominal")
        return Proof(
            load_ranges=problem.load_ranges,
            longest_cycle=None,
            assumes_current=False,
            covers_mistuning=True,
            covers_sensor_errors=True,
            ranges={},
        )

    KIND = FilterKind(
        name="pinned",
        law=lambda data, name, _: FixedBounds(
            data["inverters"][name]["p"], data["inverters"][name]["q"], "box"
        ),
        feedback=False,
        needs_angle=False,
        has_boxes=True,
        has_ramp=False,
        grant_judge=None,
        covers=parts.STANDARD,
        find=find,
        needs_solver=False,
        mend=None,
        check=check,
        retrial=None,
        simulate_cycle=None,
        claims=lambda problem, data, proof: Claims(guarded=("No command passes.",)),
        evidence=SIMULATED,
        auto_reason=None,
        auto_passes_over=None,
        hardware_risk=None,
    )


@pytest.fixture
def register():
    before = list(KINDS)
    yield KINDS.append
    KINDS[:] = before


def command(*words):
    return main([str(word) for word in words])


def dispatch(folder):
    path = folder / "scenario.toml"
    path.write_text(
        'duration_s = 2.0\n[[event]]\nat_s = 0.5\ndispatch = { inverters = ["left"], p_pu = 0.55 }\n'
    )
    return path


def test_a_new_kind_needs_one_value_and_one_line_of_registration(register, tmp_path, capsys):
    register(Pinned.KIND)
    certificate, run = tmp_path / "certificate.json", tmp_path / "run"
    assert command("synth", PAIR, "--filter", "pinned", "--out", certificate) == 0
    assert "Not proven:\n  - No command passes." in capsys.readouterr().out
    words = ("--certificate", certificate, "--clock", "virtual", "--out", run)
    assert command("run", PAIR, dispatch(tmp_path), *words) == 0
    summary = json.loads((run / "summary.json").read_text())
    assert (summary["filter"], summary["verdict"]) == ("pinned", "pass")
    assert summary["delivered_share"] == pytest.approx(0, abs=1e-6)
    assert "No command passes." in (run / "report.html").read_text(encoding="utf-8")
    assert command("verify", run) == 0
    assert command("replay", run, "--filter", "pinned", "--out", tmp_path / "replay") == 0
    assert "filter pinned" in capsys.readouterr().out


def test_a_new_kind_with_an_allocator_gets_its_own_judge_and_words(register, tmp_path, capsys):
    pooled, judged = kind_of("pooled"), []

    def judge(problem, data):
        judged.append(problem.name)
        return pooled.grant_judge(problem, data)

    register(replace(pooled, name="tried", grant_judge=judge, evidence=SIMULATED))
    run = tmp_path / "run"
    assert (
        command("run", PAIR, dispatch(tmp_path), "--filter", "tried", "--clock", "virtual", "--out", run) == 0
    )
    assert judged == ["pair"]
    assert command("verify", run) == 0
    assert judged == ["pair", "pair"]
    assert "Every grant of the run is simulated, not proven" in capsys.readouterr().out


def test_neither_a_kind_nor_a_fact_has_a_default():
    facts = [field for field in fields(Proof) if field.name != "claims"]
    assert all(x.default is x.default_factory is MISSING for x in (*fields(FilterKind), *facts))


_OTHER_SENSES = {"cause", "event.cause", "causes[channel]", "worst['against']", "trace.source", "source"}
"""What held a command back may be "box" or "ramp", and a verdict's evidence may be "sampled"."""


def branches_on_a_name(source):
    def named(node):
        listed = node.elts if isinstance(node, ast.Tuple | ast.List | ast.Set) else [node]
        return any(isinstance(each, ast.Constant) and each.value in names() for each in listed)

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            tested = [node.left, *node.comparators]
        elif isinstance(node, ast.MatchValue):
            tested = [node.value]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("kind_of", "cached"):
            tested = node.args
        else:
            continue
        if any(map(named, tested)) and _OTHER_SENSES.isdisjoint(map(ast.unparse, tested)):
            yield ast.unparse(node)


def test_no_code_outside_the_kinds_branches_on_a_name():
    bad = (
        'x.filter == "ramp"',
        'name not in ("box", "off")',
        'match x:\n case "paper": pass',
        'kind_of("box")',
    )
    assert all(list(branches_on_a_name(source)) for source in bad)
    paths = [path for top in ("filter", "plant", "synthesis", "hil") for path in (ROOT / top).rglob("*.py")]
    found = [
        f"{path.relative_to(ROOT)}: {branch}"
        for path in paths
        for branch in branches_on_a_name(path.read_text(encoding="utf-8"))
    ]
    assert found == []


@dataclass(frozen=True)
class Later:
    """A field that a later release adds."""

    extra: float = 0.0


def extended(value, **changes):
    """`value` as an instance of a class of the same name, which has that field too."""
    later = dataclass(frozen=True)(type(type(value).__name__, (Later, type(value)), {}))
    return later(**vars(value) | changes)


def with_extra(problem, extra):
    return replace(problem, link=extended(problem.link, extra=extra))


@pytest.mark.parametrize("name", names())
def test_a_new_field_of_the_model_is_refused_until_a_kind_lists_it(name):
    problem = load_bench(ROOT / "hil" / "builtin" / "benches" / "four-inverter.toml").problem
    kind, changed = kind_of(name), with_extra(problem, 2.0)
    assert uncovered(with_extra(problem, 0.0), kind) is None
    with pytest.raises(NoCertificate, match=f"{name} does not cover the setting extra.*No filter covers"):
        certify(changed, name)
    assert uncovered(changed, replace(kind, covers=kind.covers | {"Link.extra"})) is None


def test_a_new_field_of_a_unit_counts_while_that_unit_is_connected():
    problem = load_bench(PAIR).problem

    def refusal(connected):
        grid = problem.grid.with_inverter(extended(problem.grid.inverters[0], extra=2.0, connected=connected))
        return uncovered(replace(problem, grid=grid), kind_of("box"))

    assert "the setting extra, which inverter left uses" in refusal(True) and refusal(False) is None


def test_a_certificate_is_neither_checked_nor_carried_over_for_a_part_that_is_not_listed():
    problem = load_bench(PAIR).problem
    certificate = certify(problem, "box").certificate
    with pytest.raises(FalseCertificate, match="does not cover the setting extra"):
        check(with_extra(problem, 2.0), certificate)
    with pytest.raises(NoCertificate, match="does not cover the setting extra"):
        recertify(with_extra(problem, 2.0), certificate)


def test_a_new_choice_of_a_listed_field_is_refused():
    problem = load_bench(PAIR).problem
    loads = tuple(replace(load, model="motor") for load in problem.grid.loads)
    assert "the setting model = motor" in uncovered(
        replace(problem, grid=replace(problem.grid, loads=loads)), KINDS[2]
    )


def test_the_kinds_load_no_search_solver_or_compiler():
    code = "import sys, synthesis.find; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    heavy = {"numba", "cvxpy", "sympy", "scipy", "synthesis.ramp", "synthesis.sampled", "synthesis.pool"}
    assert "synthesis.kinds.paper" in loaded
    assert heavy.isdisjoint(loaded.split())
