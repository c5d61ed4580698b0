"""`verify` passes every unedited run, and refuses a record with a gap, or one that outruns the ramp."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from hil.builtin import BENCHES
from hil.cli import main
from hil.telemetry.records import SafetyEvent
from hil.telemetry.rows import event_line
from tests.runs import bench_file, play, scenario_file

STORED = Path(__file__).parents[2] / "stored"
PAIR, TIED = BENCHES / "pair.toml", BENCHES / "grid-tied.toml"
FAULTS = ("missing", "disconnect", "broker", "ignore_writes", "reboot")


def verify(capsys, folder):
    capsys.readouterr()
    status = main(["verify", str(folder)])
    return status, " ".join(" ".join(capsys.readouterr()).split())


def random_events(seed, duration_s):
    """For `grid-tied`: dispatches, faults, and the tie opened and closed, on cycles and between them."""
    rng, tied, events = np.random.default_rng(seed), True, []
    for at_s in np.sort(rng.uniform(0, duration_s - 1, int(duration_s * 0.8))):
        at_s, kind = round(at_s, rng.choice([0, 1, 3])), rng.random()
        if kind < 0.25:
            action, tied = f'source = {{ name = "grid", connected = {str(not tied).lower()} }}', not tied
        elif kind < 0.35:
            action = f'fault = {{ kind = "{rng.choice(FAULTS)}", duration_s = {rng.uniform(0.1, 1):.2f} }}'
        else:
            action = "dispatch = {{ p_pu = {:.3f}, q_pu = {:.3f} }}".format(*rng.uniform(-1, 1, 2))
        events.append((max(at_s, events[-1][0] + 0.1) if events else at_s, action))
    return [event for event in events if event[0] < duration_s]


@pytest.mark.parametrize("seed", [0, 2])
def test_an_unedited_run_with_switchings_is_verified(tmp_path, capsys, seed):
    """With seed 2, a cycle of the old topology begins at the very instant of a switching."""
    run = play(tmp_path, scenario_file(tmp_path, 30, *random_events(seed, 30)), TIED, filter="pooled")
    status, said = verify(capsys, run.result.folder)
    assert status == 0, said
    assert "The topology changed" in said and "to the rate and to the waits" in said


@pytest.fixture(scope="module", params=["pooled", "ramp"])
def recorded(request, tmp_path_factory):
    """A small move, a lost reading that drops it, and the move again."""
    folder = tmp_path_factory.mktemp(request.param)
    move = 'dispatch = { inverters = ["left"], p_pu = 0.47 }'
    events = (1, move), (4, 'fault = { kind = "missing", inverters = ["left"], duration_s = 0.3 }'), (8, move)
    calm = bench_file(
        folder,
        (", p_range_pu = [0.0, 1.4], q_range_pu = [0.0, 0.4]", ""),
        ("period_s = 0.5", "period_s = 0.1"),
        source=PAIR,
    )
    return play(folder, scenario_file(folder, 12, *events), calm, filter=request.param).result.folder


def applied(value, start_s, end_s=99.0):
    def edit(rows):
        own = [row for row in rows if row["inverter"] == "left" and start_s <= float(row["time_s"]) < end_s]
        for index, row in enumerate(own):
            row["p_applied_pu"] = value(index)
        return rows

    return edit


def changed(start_s, end_s, **cells):
    return lambda rows: [row | cells if start_s <= float(row["time_s"]) < end_s else row for row in rows]


def edited(folder, tmp_path, edit):
    path = shutil.copytree(folder, tmp_path / "edited") / "telemetry.csv"
    reader = csv.DictReader(path.read_text().splitlines())
    rows = edit(list(reader))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, reader.fieldnames)
        writer.writeheader()
        writer.writerows(rows)
    return path.parent


def blank(rows):
    row = next(row for row in rows if (row["time_s"], row["inverter"]) == ("3.0", "left"))
    row["p_applied_pu"] = row["q_applied_pu"] = ""
    return rows


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda rows: rows[:1], "cycles, and telemetry.csv has rows for 1"),
        (lambda rows: rows[:50] + rows[51:], "in telemetry.csv is not that of"),
        (lambda rows: rows[:50] + rows[49:-1], "in telemetry.csv is not that of"),
        (lambda rows: rows[2:], "lacks the rows of left before"),
        (lambda rows: [row for row in rows if row["inverter"] == "left"], "has rows for"),
        (applied(lambda k: 0.47 - 0.04 * (k % 2), 2.5, 3.9), "where the rate allows"),
        (applied(lambda k: 0.42, 4.5, 8), "after a drop to nominal, where the certificate waits"),
        (applied(lambda k: 1.0, 11.7), "does not cover"),
        (applied(lambda k: "", 11.7), "only one of its two set-points"),
        (blank, "has no set-point, and events.jsonl has no fault or stop"),
        (changed(5, 99, p_applied_pu="", q_applied_pu=""), "has no set-point, and events.jsonl has no fault"),
        (changed(3, 3.1, p_max_pu=0.1), "outside the bounds in its row"),
        (changed(3, 3.1, p_min_pu="", p_max_pu=""), "a row without bounds must have the safe set-point"),
    ],
)
def test_an_edited_record_is_refused(recorded, tmp_path, capsys, edit, words):
    status, said = verify(capsys, edited(recorded, tmp_path, edit))
    assert (status, words in said) == (1, True), said


@pytest.mark.parametrize(
    ("inverter", "cause", "words"),
    [
        ("left", "device", "did not start from nominal after a write that failed"),
        ("right", "device", "has no set-point"),
        ("left", "coordinator", "has no set-point"),
    ],
)
def test_only_a_fault_of_its_device_explains_a_lost_write(recorded, tmp_path, capsys, inverter, cause, words):
    folder = edited(recorded, tmp_path, blank)
    with (folder / "events.jsonl").open("ab") as file:
        file.write(event_line(SafetyEvent(inverter, "fault", cause, "", 3.0, 3.5)))
    status, said = verify(capsys, folder)
    assert (status, words in said) == (1, True), said


def test_a_record_is_whole_only_with_its_summary_its_events_and_its_end(recorded, tmp_path, capsys):
    folder = shutil.copytree(recorded, tmp_path / "run")
    assert verify(capsys, folder)[0] == 0
    (folder / "events.jsonl").write_text("")
    assert "events, and events.jsonl has 0" in verify(capsys, folder)[1]
    lines, summary = (folder / "telemetry.csv").read_text().splitlines(True), folder / "summary.json"
    (folder / "telemetry.csv").write_text("".join(lines[:21]))
    summary.write_text(
        json.dumps(
            json.loads(summary.read_text()) | {"timing": {"cycles": 20, "missed": 0, "worst_cycle_s": 0}}
        )
    )
    assert "the run lasted 12 s, and the rows of left end at" in verify(capsys, folder)[1]
    summary.unlink()
    assert verify(capsys, folder) == (
        1,
        f"droopguard: {folder} is refused, since its record is not whole: it has no "
        "summary.json: the run was killed, still goes on, or lost its disk",
    )


@pytest.mark.parametrize(("filter", "seed"), [("ramp", 0), ("ramp", 2), ("box", 1)])
def test_an_unedited_run_with_switchings_and_no_allocator_is_verified(tmp_path, capsys, filter, seed):
    run = play(tmp_path, scenario_file(tmp_path, 30, *random_events(seed, 30)), TIED, filter=filter)
    status, said = verify(capsys, run.result.folder)
    assert (status, "The topology changed" in said) == (0, True), said


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    """Under `ramp`: the source's phase jumps at 1 s, and the bench is an island from 3 s to 12 s."""
    folder = tmp_path_factory.mktemp("switched")
    events = (
        (0.5, "dispatch = { p_pu = 1 }"),
        (1, 'source = { name = "grid", phase_deg = 0.1 }'),
        (3, 'source = { name = "grid", connected = false }'),
        (12, 'source = { name = "grid", connected = true }'),
    )
    return play(folder, scenario_file(folder, 20, *events), TIED, filter="ramp").result.folder


def test_it_counts_the_set_points_whose_certificate_the_folder_lacks(switched, capsys):
    status, said = verify(capsys, switched)
    assert (status, "followed a switching to a certificate that the folder does not" in said) == (0, True), (
        said
    )


@pytest.mark.filterwarnings("ignore:after the switching")
def test_a_topology_without_a_certificate_must_hold_the_safe_set_points(tmp_path, capsys):
    load = 'p_kw = 9, q_kvar = 1.5, model = "impedance", p_range_kw = [6, 12]', "p_kw = 40, q_kvar = 1.5"
    events = (0.5, "dispatch = { p_pu = 1 }"), (2, 'source = { name = "grid", connected = false }')
    run = play(
        tmp_path, scenario_file(tmp_path, 4, *events), bench_file(tmp_path, load, source=TIED), filter="box"
    )
    assert verify(capsys, run.result.folder)[0] == 0
    status, said = verify(capsys, edited(run.result.folder, tmp_path, forged(0.31, 3, 99)))
    assert (status, "which the topology from 2 s does not cover" in said) == (1, True), said


def forged(value, start_s, end_s):
    """With bounds that hold the new set-point."""
    return changed(start_s, end_s, p_applied_pu=value, p_min_pu=-9, p_max_pu=9)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (forged(0.99, 2, 2.1), "which the certificate does not cover"),
        (forged(5, 10, 10.1), "which its set-point range does not cover"),
        (changed(10, 10.1, p_max_pu=0), "outside the bounds in its row"),
        (forged(-0.5, 10, 10.1), "where the rate allows"),
        (forged(0.99, 19, 99), "which the topology from 1"),
    ],
)
def test_rows_after_a_switching_are_checked_with_no_allocator(switched, tmp_path, capsys, edit, words):
    status, said = verify(capsys, edited(switched, tmp_path, edit))
    assert (status, words in said) == (1, True), said


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (changed(0.5, 99, p_applied_pu="", q_applied_pu=""), "has no set-point"),
        (forged(5, 0.5, 99), "outside its set-point range"),
    ],
)
def test_a_filter_without_boxes_has_its_rows_checked(tmp_path, capsys, edit, words):
    status, said = verify(capsys, edited(STORED / "format-1/run", tmp_path, edit))
    assert (status, words in said) == (1, True), said


@pytest.mark.parametrize("name", ["ramp-run", "pooled-run", "format-1/run"])
def test_released_folders_are_whole(capsys, name):
    status, said = verify(capsys, STORED / name)
    assert (status, "The record is whole." in said) == (0, True), said
