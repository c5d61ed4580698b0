"""Servers that limit a request's size or the rate of requests, or that do not promise which write wins."""

import json
import threading
import urllib.error
from collections import defaultdict, deque
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from hil.errors import BenchFailure, InputError
from hil.telemetry.database import Database, WriteFailed
from hil.telemetry.folder import RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.recorder import RunRecorder
from hil.telemetry.records import SafetyEvent
from hil.telemetry.sender import InfluxSender
from hil.telemetry.upload import upload
from tests.influx import Influx, assert_stored
from tests.recordings import manifest, record, sample
from tests.support import wait_until

pytestmark = pytest.mark.sockets


START = SafetyEvent("inv0", "violation", "voltage", "low", 1.0, None, 0.89, "pu")
END = replace(START, end_s=2.0, worst=0.8)


def send(path, url):
    return upload(RunFolder(path), InfluxTarget.parse(url))


@contextmanager
def gate(judge, behind=None):
    """`judge(number, size)` gives (status, headers, message), "hang up", or None to take the write.

    What it takes is kept, and passed on to the database `behind`, if any.
    """
    taken, asked = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append((self.path, self.headers["Authorization"]))
            size = int(self.headers["Content-Length"])
            if (answer := judge(len(asked), size)) == "hang up":
                return
            body = self.rfile.read(size).decode()
            if answer is None:
                answer = pass_on(self.path, body)
            self.send_response_only(answer[0])
            for header in answer[1].items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps({"message": answer[2]}).encode() if answer[2] else b"")

    def pass_on(path, body):
        influx, database = behind or (None, None)
        try:
            if path.startswith("/query"):
                influx.ask(f'CREATE DATABASE "{database}"')
            elif influx:
                influx.post("write", body, db=database)
        except urllib.error.HTTPError as error:
            with error:
                return error.code, {}, error.read().decode()
        taken.extend(body.splitlines())
        return 204, {}, ""

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/lab", taken, asked
        finally:
            server.shutdown()


@pytest.fixture
def pauses(monkeypatch):
    slept = []
    monkeypatch.setattr("hil.telemetry.upload.time", type("Time", (), {"sleep": slept.append}))
    return slept


def test_a_small_limit_on_requests_loses_no_point(tmp_path, monkeypatch):
    monkeypatch.setenv("INFLUXDB_HTTP_MAX_BODY_SIZE", "50000")
    with Influx(tmp_path) as influx:
        influx.ask("CREATE DATABASE probe")
        with pytest.raises(urllib.error.HTTPError, match="413") as refused:
            influx.post("write", "m v=1\n" * 9000, db="probe")
        refused.value.close()
        live = InfluxTarget.parse(influx.url("live"))
        assert record(tmp_path / "run", map(sample, range(3000)), [START, END], live).problems == []
        send(tmp_path / "run", influx.url("later"))
        for database in ("live", "later"):
            assert_stored(influx, database, RunFolder(tmp_path / "run"))


def test_a_proxy_that_hangs_up_on_large_requests_gets_smaller_ones(tmp_path):
    record(tmp_path, map(sample, range(1000)))
    with gate(lambda _, size: "hang up" if size > 100_000 else None) as (url, taken, _):
        send(tmp_path, url)
    assert len(taken) == len(set(taken)) == 1001


def test_a_point_too_large_by_itself_is_told_and_costs_no_other(tmp_path):
    with gate(lambda _, size: (413, {}, "too large") if size > 5000 else None) as (url, taken, _):
        huge = replace(END, cause="x" * 6000)
        (problem,) = record(tmp_path, map(sample, range(50)), [huge], InfluxTarget.parse(url)).problems
    assert "even a single point" in problem
    assert sum(line.startswith("telemetry") for line in taken) == 50


@pytest.mark.parametrize(
    ("headers", "pause_s"),
    [
        ({"Retry-After": "30"}, 30),
        ({"Date": "Tue, 01 Jan 2030 00:00:00 GMT", "Retry-After": "Tue, 01 Jan 2030 00:00:45 GMT"}, 45),
        ({"Retry-After": "soon"}, 0.5),
        ({"Retry-After": "-5"}, 0.5),
    ],
)
def test_an_upload_waits_as_long_as_it_is_told_and_repeats_nothing(tmp_path, pauses, headers, pause_s):
    record(tmp_path, map(sample, range(500)))

    def judge(number, size):
        return (413, {}, "") if size > 50_000 else (429, headers, "slow down") if number % 2 else None

    with gate(judge) as (url, taken, _):
        send(tmp_path, url)
    assert len(taken) == len(set(taken)) == 501
    assert len(pauses) > 4
    assert pauses[-1] == pause_s


def test_a_pause_of_a_day_is_told_and_not_sat_out(tmp_path, pauses):
    record(tmp_path, [sample()])
    with gate(lambda *_: (429, {"Retry-After": "86400"}, "quota")) as (url, _, asked):
        with pytest.raises(BenchFailure, match="pause of 86400 s"):
            send(tmp_path, url)
        sender = InfluxSender(RunFolder(tmp_path), InfluxTarget.parse(url))
        with Database(InfluxTarget.parse(url)) as database:
            assert not any(sender.step(database) for _ in range(5))
        over = threading.Event()
        over.set()
        (problem,) = sender.follow(over, over)
    assert (len(asked), pauses, "HTTP 429" in problem) == (2, [], True)


def test_a_short_run_outwaits_a_short_pause(tmp_path):
    with gate(lambda number, _: (429, {"Retry-After": "1"}, "") if number == 1 else None) as (url, taken, _):
        assert record(tmp_path, [sample()], influx=InfluxTarget.parse(url)).problems == []
    assert len(taken) == 3


@pytest.mark.parametrize("meanwhile", ["nothing", "the database is dropped", "the run goes on"])
def test_a_broken_upload_goes_on_where_it_stopped(tmp_path, influx, database, pauses, monkeypatch, meanwhile):
    monkeypatch.setattr("hil.telemetry.upload.BATCH", 100)
    record(tmp_path, map(sample, range(500)), [END])
    influx.ask(f'CREATE DATABASE "{database}"')
    with gate(lambda n, _: (503, {}, "away") if 3 < n <= 7 else None, (influx, database)) as (url, taken, _):
        with pytest.raises(BenchFailure, match="goes on after point 300"):
            send(tmp_path, url)
        if meanwhile == "the database is dropped":
            influx.ask(f'DROP DATABASE "{database}"')
        elif meanwhile == "the run goes on":
            with (tmp_path / "events.jsonl").open("ab") as file:
                file.write((tmp_path / "events.jsonl").read_bytes().replace(b"voltage", b"current"))
        assert send(tmp_path, url).samples == 500
    assert len(taken) == 503 if meanwhile == "nothing" else len(taken) > 800
    assert_stored(influx, database, RunFolder(tmp_path))
    assert not (tmp_path / "upload.bookmark").exists()


def test_no_field_but_open_is_sent_with_two_values(tmp_path):
    with gate(lambda *_: None) as (url, taken, _):
        with RunRecorder(tmp_path, manifest(), InfluxTarget.parse(url)) as recorder:
            recorder.event(START)
            recorder.event(replace(START, cause="endless"))
            wait_until(lambda: any("endless" in line for line in taken), "the starts")
            recorder.event(END)
        live = list(taken)
        send(tmp_path, url)
    values = defaultdict(set)
    for series, fields, time in map(str.split, taken):
        for field in fields.split(","):
            values[series, time, field.partition("=")[0]].add(field)
    assert [key[2] for key, seen in values.items() if len(seen) > 1] == ["open"]
    assert set(taken) == set(live), "what was sent live lacks nothing that an upload has"


def test_a_name_that_influxdb_3_refuses_is_explained(tmp_path):
    record(tmp_path, [sample()])
    with (
        gate(lambda *_: (400, {}, "invalid character in database name")) as (url, _, _),
        pytest.raises(BenchFailure, match="64 ASCII letters"),
    ):
        send(tmp_path, f"{url}.one")


def test_a_colon_in_a_token_or_password_is_not_misread(tmp_path, monkeypatch):
    record(tmp_path / "run", [sample()])
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "lab:pass:word")
    with gate(lambda *_: None) as (url, _, asked):
        send(tmp_path / "run", url)
    assert [(path.partition("?")[0], login) for path, login in asked] == [
        ("/api/v2/write", "Token lab:pass:word")
    ]
    with Influx(tmp_path, login=("lab", "pass:word")) as influx:
        send(tmp_path / "run", influx.url("token"))
        monkeypatch.delenv("DROOPGUARD_INFLUX_TOKEN")
        monkeypatch.setenv("DROOPGUARD_INFLUX_USERNAME", "lab")
        monkeypatch.setenv("DROOPGUARD_INFLUX_PASSWORD", "pass:word")
        send(tmp_path / "run", influx.url("password"))
        for database in ("token", "password"):
            assert_stored(influx, database, RunFolder(tmp_path / "run"))
    monkeypatch.setenv("DROOPGUARD_INFLUX_USERNAME", "lab:pass")
    with pytest.raises(InputError, match="USERNAME holds"):
        send(tmp_path / "run", url)


def test_a_password_with_a_space_reaches_influxdb_1_as_basic_authentication(tmp_path, monkeypatch):
    record(tmp_path / "run", [sample()])
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "lab:pass word")
    as_1_8 = (401, {}, "unable to parse authentication credentials")
    with gate(lambda number, _: as_1_8 if number == 1 else None) as (url, _, asked):
        send(tmp_path / "run", url)
    assert (asked[1][0].partition("?")[0], asked[1][1]) == ("/write", "Basic bGFiOnBhc3Mgd29yZA==")


def test_a_token_with_a_space_is_named_as_the_cause_and_loses_no_points(tmp_path, monkeypatch):
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "apiv3_a b")
    lines = deque(["telemetry x=1"])
    with (
        gate(lambda *_: (400, {}, "Authorization header was malformed, the request was")) as (url, _, _),
        Database(InfluxTarget.parse(url)) as database,
        pytest.raises(WriteFailed, match="TOKEN holds a space"),
    ):
        database.drain(lines)
    assert len(lines) == 1
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "Bearer apiv3_a")
    with pytest.raises(InputError, match='begins with "Bearer"'):
        InfluxTarget.parse(url)
