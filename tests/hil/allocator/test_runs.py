"""`pooled` with the real checker, on the virtual clock."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from droopguard import Lab
from filter import ARRAYS, Bounds, Measurement
from hil.allocator.audit import audit
from hil.allocator.campaign_boxes import moving_boxes
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.certificates.obtain import obtain
from hil.cli import main
from hil.errors import Disproved, InputError
from synthesis.kinds import make_law
from synthesis.pool import Pool
from tests.runs import bench_file, play, scenario_file

PAIR = BENCHES / "pair.toml"
STORED = Path(__file__).parents[2] / "stored/pooled-run"


@pytest.fixture(scope="module")
def pair():
    bench = load_bench(PAIR)
    return bench.problem, obtain(bench, "pooled").certificate


def dispatch(name, p):
    return f'dispatch = {{ inverters = ["{name}"], p_pu = {p} }}'


@pytest.fixture(scope="module")
def contested(pair, tmp_path_factory):
    """One inverter takes more than its own box, and turns wild. The other then asks for its own."""
    folder, own = tmp_path_factory.mktemp("contested"), pair[1].data["inverters"]
    beyond, due = own["left"]["p"][1] + 0.01, own["right"]["p"][0] + 1e-6
    events = (1, dispatch("left", beyond)), (6, dispatch("left", 1)), (12, dispatch("right", due))
    return play(folder, scenario_file(folder, 28, *events), PAIR), beyond, due


def test_auto_takes_pooled_and_a_command_beyond_the_fixed_box_arrives_whole(contested):
    run, beyond, _ = contested
    assert (run.summary["verdict"], run.record.manifest["filter"]) == ("pass", "pooled")
    assert run.samples("left", 5, 5.9)[-1].p_applied_pu == beyond
    assert {event.cause for event in run.events("intervention") if event.start_s < 6} <= {"ramp"}
    assert run.events("assumption") == run.events("refusal") == []


def test_a_wild_command_is_cut_by_a_named_limit_and_starves_nobody(contested):
    run, beyond, due = contested
    assert run.samples("right")[-1].p_applied_pu == due
    assert run.causes("intervention", "right") <= {"ramp"}
    assert beyond < run.samples("left", 0, 12)[-1].p_applied_pu < 1
    cuts = [event.message for event in run.events("intervention", "left") if event.cause == "box"]
    assert cuts and all("the current of" in message for message in cuts)


def test_no_move_outruns_the_ramp_even_when_room_is_taken_back(contested, pair):
    applied = [sample.p_applied_pu for sample in contested[0].samples("left")]
    assert np.diff(applied).min() < 0
    assert np.abs(np.diff(applied)).max() <= pair[1].data["inverters"]["left"]["step"] + 1e-12


def test_verify_proves_the_run(contested, capsys):
    assert main(["verify", str(contested[0].result.folder)]) == 0
    assert "Every grant of the run is proven" in capsys.readouterr().out


def widened(rows):
    rows[-1]["inverters"]["left"]["proven"][1] = 0.6
    return rows


def hurried(rows):
    """The room goes to the other inverter before the first has settled."""
    return [row | {"time_s": min(row["time_s"], 13.5)} for row in rows]


@pytest.mark.parametrize(
    ("edit", "error", "said"),
    [
        (widened, Disproved, "grant .* is not proven"),
        (lambda rows: rows[:1], Disproved, "does not cover"),
        (hurried, Disproved, "does not cover"),
        (lambda rows: rows[::-1], InputError, "before that of the line above"),
        (lambda rows: [rows[0] | {"format": 2}], InputError, "format 2"),
        (lambda rows: [rows[0] | {"inverters": 3}], InputError, "line 1"),
    ],
)
def test_verify_refuses_a_record_that_does_not_hold(contested, pair, tmp_path, edit, error, said):
    path = shutil.copytree(contested[0].result.folder, tmp_path / "run") / "grants.jsonl"
    rows = edit([json.loads(line) for line in path.read_text().splitlines()])
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(error, match=said):
        audit(*pair, path.parent)


def test_the_stored_run_is_still_proven(capsys):
    assert main(["verify", str(STORED)]) == 0
    assert "Every grant of the run is proven" in capsys.readouterr().out


def test_the_status_says_what_binds_and_what_can_be_counted_on(pair, tmp_path):
    with Lab(PAIR, out=tmp_path / "run") as lab:
        lab.send("left", p_pu=1.0)
        lab.wait(6)
        left, right = (lab._session.coordinator.dispatcher.status(name) for name in ("left", "right"))
    assert (left["p_limited_by"], "the current of" in left["binds"]) == ("box", True)
    assert left["reach"]["p_max_pu"] == left["p_applied_pu"]
    assert right["reach"]["p_min_pu"] <= pair[1].data["inverters"]["right"]["p"][0]


def test_rehearsed_boxes_move_and_keep_edge_riders_in_what_is_proven(pair):
    problem, certificate = pair
    boxes, pool = moving_boxes(problem, certificate, 1, 60), Pool(problem, certificate)
    assert np.ptp(boxes, axis=0).max() > 0.1
    reached = np.empty((len(boxes), 2, 2, 2))
    for k, unit in enumerate(problem.grid.inverters):
        law = make_law(certificate, unit.name, ARRAYS)
        law.reset(np.full(2, unit.p_set), np.full(2, unit.q_set))
        for period, box in enumerate(boxes[:, k]):
            law.confine(Bounds(*box))
            now = law.bounds(Measurement(1.0, 0.0, 0.0, 0.0))
            p, q = np.array([now.p_min[0], now.p_max[1]]), np.array([now.q_min[0], now.q_max[1]])
            law.commit(p, q)
            reached[period, :, :, k] = np.array([p - unit.p_set, q - unit.q_set]).T
    window = round((pool.settle_s + problem.link.delay) / problem.link.period) + 1
    for start in range(0, len(boxes) - window, 4):
        seen = reached[start : start + window].reshape(-1, 4)
        pool.prove(np.array([seen.min(axis=0).clip(max=0), seen.max(axis=0).clip(min=0)]) * (1 - 1e-9))


def test_faults_and_a_change_of_line_up_leave_every_grant_proven(tmp_path, capsys):
    def fault(kind, name):
        return f'fault = {{ kind = "{kind}", inverters = ["{name}"], duration_s = 3 }}'

    third = '[[inverter]]\nname = "spare"\nconnected = false' + PAIR.read_text().split('"right"')[1]
    bench = bench_file(tmp_path, extra=third.split("[network]")[0], source=PAIR)
    events = (
        *((1, dispatch("left", 1)), (4, fault("disconnect", "left")), (4.5, dispatch("right", 1))),
        *((9, fault("broker", "right")), (14, 'inverter = { name = "spare", connected = true }')),
        (15, dispatch("spare", 0.42)),
    )
    run = play(tmp_path, scenario_file(tmp_path, 26, *events), bench)
    assert run.events("violation") == run.events("refusal") == []
    assert run.samples("spare")[-1].p_applied_pu == 0.42
    assert main(["verify", str(run.result.folder)]) == 0
    assert "left what the proof assumes (line_up" in " ".join(capsys.readouterr().out.split())
