import subprocess
import sys
import threading
import time

import pytest

from hil.builtin import BENCHES
from hil.telemetry.database import Database
from hil.telemetry.folder import LONGEST_LINE, RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.sender import InfluxSender
from tests.influx import Influx, assert_stored
from tests.ports import free_port
from tests.recordings import manifest, record, sample
from tests.support import ROOT, wait_until


@pytest.mark.real_time
def test_an_outage_of_ten_seconds_loses_no_point_and_stops_no_cycle(tmp_path):
    (tmp_path / "long.toml").write_text(
        "duration_s = 600\n[[event]]\nat_s = 0.5\ndispatch = { q_pu = -1.0 }\n"
    )
    out, log = tmp_path / "run", tmp_path / "log"

    def recorded_s():
        return max(each.time_s for each in RunFolder(out).samples())

    with Influx(tmp_path) as influx, log.open("w") as output:
        words = [BENCHES / "four-inverter.toml", tmp_path / "long.toml", "--influx", influx.url("lab")]
        command = [sys.executable, "-m", "hil", "run", *words, "--out", out]
        with subprocess.Popen(command, stdout=output, stderr=output) as run:
            try:
                influx.wait_for_rows("SELECT * FROM safety_event", "lab")
                influx.stop()
                stopped_s = recorded_s()
                time.sleep(10)
                wait_until(lambda: recorded_s() > stopped_s + 10, "the loop to go on without InfluxDB")
                wait_until(lambda: "Points wait in the run folder" in log.read_text(), "a warning")
                influx.start()
                influx.wait_for_rows(
                    f"SELECT * FROM telemetry WHERE time_s > {stopped_s + 11} LIMIT 1", "lab"
                )
            finally:
                run.terminate()
        assert_stored(influx, "lab", RunFolder(out))
    assert "answers again" in log.read_text()
    assert "lacks points" not in log.read_text()


@pytest.mark.sockets
def test_the_recording_process_never_talks_to_influxdb_and_a_kill_loses_nothing(tmp_path, influx, database):
    """So no state of the server can cost a deadline."""
    script = """
import os, sys
from pathlib import Path
sys.addaudithook(lambda event, _: event == "socket.connect" and os._exit(1))
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.folder import RunFolder
from hil.telemetry.recorder import RunRecorder
from tests.recordings import manifest, sample
with RunRecorder(Path(sys.argv[1]), manifest(), InfluxTarget.parse(sys.argv[2])) as recorder:
    for tick in range(500):
        recorder.sample(sample(tick))
    while len(list(RunFolder(sys.argv[1]).samples())) < 500:
        pass
    assert "influxdb_client" not in sys.modules
    os.kill(os.getpid(), 9)
"""
    # The pipes close only when the orphaned sender has ended too.
    command = [sys.executable, "-c", script, tmp_path, influx.url(database)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stderr) == (-9, b"")
    assert_stored(influx, database, RunFolder(tmp_path))
    assert [row["running"] for row in influx.rows("SELECT * FROM agent", database)] == [1]


@pytest.mark.sockets
def test_a_server_that_never_answers_is_told_with_the_way_to_catch_up(tmp_path, capfd):
    target = InfluxTarget.parse(f"http://127.0.0.1:{free_port()}/lab")
    (problem,) = record(tmp_path, [sample()], influx=target).problems
    assert "cannot be reached" in problem
    assert problem.endswith(f"droopguard upload {tmp_path} --influx {target}")
    assert capfd.readouterr().err.count("Points wait") == 1


@pytest.mark.sockets
def test_refused_points_are_told_and_do_not_hold_up_later_ones(tmp_path, influx, database):
    influx.ask(f'CREATE DATABASE "{database}"')
    influx.post("write", 'telemetry angle_rad="text"', db=database)
    with RunRecorder(tmp_path, manifest(), InfluxTarget.parse(influx.url(database))) as recorder:
        recorder.sample(sample(0, angle_rad=0.1))
        influx.wait_for_rows("SELECT * FROM agent", database)
        recorder.sample(sample(1))
    (problem,) = recorder.problems
    assert "field type conflict" in problem
    assert [row["time_s"] for row in influx.rows("SELECT time_s FROM telemetry", database)] == [1]


@pytest.mark.sockets
def test_grants_are_followed_once_their_file_appears(tmp_path, influx, database):
    record(tmp_path, [sample()])
    target = InfluxTarget.parse(influx.url(database))
    sender, over = InfluxSender(RunFolder(tmp_path), target), threading.Event()
    with Database(target) as server:
        sender.step(server)
        sender.step(server)
    grant = (
        '{"format":1,"time_s":2,"number":%d,"binds":"a limit","inverters":{"inv0":{"reach":[0,%d,0,1]}}}\n'
    )
    (tmp_path / "grants.jsonl").write_text('{"format":1,"time_s":1}\n' + grant % (1, 3) + grant % (2, 4))
    over.set()
    assert sender.follow(over, over) == []
    assert [row["p_max_pu"] for row in influx.rows('SELECT * FROM "box"', database)] == [3, 4]
    assert [row["binds"] for row in influx.rows('SELECT * FROM "grant"', database)] == ["a limit"] * 2


@pytest.mark.sockets
def test_past_the_backlog_limit_the_oldest_samples_are_passed_over(tmp_path, influx, database):
    record(tmp_path, map(sample, range(15_000)))
    target = InfluxTarget.parse(influx.url(database))
    sender = InfluxSender(RunFolder(tmp_path), target, backlog_limit=LONGEST_LINE)
    with Database(InfluxTarget.parse(f"http://127.0.0.1:{free_port()}/lab")) as absent:
        assert not sender.step(absent)
    over = threading.Event()
    over.set()
    (problem,) = sender.follow(over, over)
    (row,) = influx.rows("SELECT count(time_s), min(time_s), max(time_s) FROM telemetry", database)
    assert (row["count"] + row["min"], row["max"]) == (15_000, 14_999)
    assert f"{row['min']} samples were passed over" in problem
