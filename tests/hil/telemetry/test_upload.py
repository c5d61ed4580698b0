import json
import math
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.builtin import BENCHES, SCENARIOS
from hil.cli import main
from hil.errors import BenchFailure, InputError
from hil.telemetry.database import Database
from hil.telemetry.folder import RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.points import Points
from hil.telemetry.records import SafetyEvent
from hil.telemetry.text import printable
from hil.telemetry.upload import upload
from tests.influx import Influx, assert_stored
from tests.ports import free_port
from tests.recordings import AWKWARD_NAMES, manifest, record, sample
from tests.support import droopguard

EVENT = SafetyEvent("inv0", "intervention", "voltage", "held", 1.0, 2.0, 0.5, "pu", 3)


def send(path, url):
    return upload(RunFolder(path), InfluxTarget.parse(url))


@pytest.mark.sockets
def test_sending_a_run_again_duplicates_nothing(tmp_path, influx, database, capsys):
    words = BENCHES / "four-inverter.toml", SCENARIOS / "voltage-sag.toml", "--clock", "virtual"
    assert main(["run", *map(str, words), "--out", str(tmp_path), "--influx", influx.url(database)]) == 0
    folder = RunFolder(tmp_path)
    assert any(event.kind == "intervention" for event in folder.events())
    assert_stored(influx, database, folder)
    everything = "SELECT * FROM telemetry, safety_event, agent"
    live = influx.ask(everything, database)
    for _ in range(2):
        assert main(["upload", str(tmp_path), "--influx", influx.url(database)]) == 0
        assert f"Sent {sum(1 for _ in folder.samples())} samples" in capsys.readouterr().out
        assert influx.ask(everything, database) == live


@pytest.mark.sockets
def test_a_sample_carries_its_limits_and_margins(tmp_path, influx, database):
    record(tmp_path, [sample(voltage_pu=0.85, frequency_hz=60.4, current_pu=1.0)])
    send(tmp_path, influx.url(database))
    (row,) = influx.rows("SELECT * FROM telemetry", database)
    wanted = {"voltage_margin_pu": -0.05, "frequency_margin_hz": 0.1, "current_margin_pu": 0.5}
    wanted |= {
        "voltage_min_pu": 0.9,
        "frequency_max_hz": 60.5,
        "current_max_pu": 1.5,
        "level": 3,
        "format": 1,
    }
    assert {key: row[key] for key in wanted} == pytest.approx(wanted)


@pytest.mark.sockets
def test_an_integer_or_nan_in_a_float_field_loses_no_point(influx, database):
    values = [1, 0.95, math.nan, math.inf, np.float32(0.5), np.int64(1), np.True_, None, 1e-300]
    points = Points(manifest(limits={"voltage_pu": [0, 2], "frequency_hz": [59, 61], "current_pu": 2}))
    with Database(InfluxTarget.parse(influx.url(database))) as store:
        for time, value in enumerate(values):
            odd = sample(time, voltage_pu=value, p_applied_pu=value, missed=1.0, command=2 ** (10 * time))
            store.write([points.sample(odd), points.event(replace(EVENT, start_s=time, worst=value))])
    wanted = [1, 0.95, None, None, 0.5, 1, 1, None, 1e-300]
    assert [row["voltage_pu"] for row in influx.rows("SELECT * FROM telemetry", database)] == wanted
    assert [row["worst"] for row in influx.rows("SELECT * FROM safety_event", database)] == wanted
    for row in influx.rows("SHOW FIELD KEYS", database):
        if row["fieldKey"].endswith(("_pu", "_hz", "_s", "worst")):
            assert row["fieldType"] == "float"


@pytest.mark.sockets
def test_events_of_one_instant_are_all_kept(tmp_path, influx, database):
    changes = [{}, {"cause": "overload"}, {"kind": "violation"}, {"inverter": ""}, {"inverter": "inv1"}]
    events = [replace(EVENT, **change) for change in changes]
    record(tmp_path, [], [*events, replace(EVENT, kind="fault", end_s=None)])
    send(tmp_path, influx.url(database))
    assert_stored(influx, database, RunFolder(tmp_path))
    assert sorted(row["open"] for row in influx.rows("SELECT * FROM safety_event", database)) == [0] * 5 + [1]


@pytest.mark.sockets
def test_awkward_names_stay_text(tmp_path, influx):
    database = 'it\'s "ä"; DROP DATABASE x'
    events = [replace(EVENT, inverter=name, message=name + "\\") for name in AWKWARD_NAMES]
    record(tmp_path, [sample(0, name) for name in AWKWARD_NAMES], events, run='a run, "b"=ü/1')
    send(tmp_path, influx.url(database))
    assert_stored(influx, database, RunFolder(tmp_path))


@pytest.mark.sockets
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(text=st.text(' ,="\\\n\r\0#ä\ud800a', min_size=1))
def test_no_text_can_break_a_line_or_add_one(influx, database, text):
    with Database(InfluxTarget.parse(influx.url(database))) as store:
        event = replace(EVENT, message=text, cause=text)
        store.write([Points(manifest(run=text)).event(event)])
    (row,) = influx.rows("SELECT * FROM safety_event ORDER BY time DESC LIMIT 1", database)
    assert row["message"] == printable(text)
    assert row["run"] == row["cause"] == printable(text).replace("\\", "%5C")


@pytest.mark.sockets
def test_a_refused_write_is_reported(tmp_path, influx, database):
    influx.ask(f'CREATE DATABASE "{database}"')
    influx.post("write", 'telemetry voltage_pu="text"', db=database)
    record(tmp_path, [sample()])
    done = droopguard("upload", tmp_path, "--influx", influx.url(database))
    assert (done.returncode, done.stdout) == (3, "")
    assert "refused a write (HTTP 400" in done.stderr
    assert "field type conflict" in done.stderr


@pytest.mark.sockets
def test_a_server_that_is_not_there_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.telemetry.upload._PAUSES_S", (0,))
    record(tmp_path, [sample()])
    with pytest.raises(BenchFailure, match=r"cannot be reached.*refused"):
        send(tmp_path, f"http://127.0.0.1:{free_port()}/lab")


@pytest.mark.sockets
def test_a_server_with_passwords(tmp_path, monkeypatch):
    record(tmp_path / "run", [sample()])
    with Influx(tmp_path, login=("lab", "right-pässword")) as influx:
        monkeypatch.setenv("DROOPGUARD_INFLUX_USERNAME", "lab")
        monkeypatch.setenv("DROOPGUARD_INFLUX_PASSWORD", "wrong-password")
        with pytest.raises(BenchFailure, match=r"HTTP 401.*DROOPGUARD_INFLUX_PASSWORD") as refused:
            send(tmp_path / "run", influx.url("first"))
        assert "wrong-password" not in str(refused.value)
        monkeypatch.setenv("DROOPGUARD_INFLUX_PASSWORD", "right-pässword")
        send(tmp_path / "run", influx.url("first"))
        assert_stored(influx, "first", RunFolder(tmp_path / "run"))
        monkeypatch.delenv("DROOPGUARD_INFLUX_USERNAME")
        monkeypatch.delenv("DROOPGUARD_INFLUX_PASSWORD")
        with pytest.raises(BenchFailure, match="HTTP 401"):
            send(tmp_path / "run", influx.url("second"))


@contextmanager
def stand_in(*answers):
    """Gives each write the next (status, message), and the last from then on. It is not InfluxDB 2."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, message = answers[min(len(requests), len(answers) - 1)]
            body = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((urlsplit(self.path), self.headers["Authorization"], body))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps({"message": message}).encode() if message else b"")

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@pytest.mark.sockets
def test_the_second_api_gets_token_organisation_and_bucket(tmp_path, monkeypatch):
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "secret==")
    monkeypatch.setenv("DROOPGUARD_INFLUX_ORG", "our lab")
    record(tmp_path, [sample()])
    with stand_in((503, "busy"), (204, "")) as (server, requests):
        send(tmp_path, f"{server}/proxy/the%20bucket")
    assert requests[0] == requests[1]
    url, authorization, body = requests[1]
    assert (url.path, authorization) == ("/proxy/api/v2/write", "Token secret==")
    assert parse_qs(url.query) == {"org": ["our lab"], "bucket": ["the bucket"], "precision": ["ns"]}
    assert body.startswith(b"telemetry,run=run-1,")


@pytest.mark.sockets
@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((404, 'bucket "lab" not found'), 'HTTP 404: bucket "lab" not found'),
        ((401, "token secret== is wrong"), r"token \*\*\* is wrong"),
        ((200, "welcome"), "it is not InfluxDB"),
        ((302, "log in"), "HTTP 302"),
    ],
)
def test_no_other_answer_counts_as_stored(tmp_path, monkeypatch, answer, message):
    monkeypatch.setenv("DROOPGUARD_INFLUX_TOKEN", "secret==")
    record(tmp_path, [sample()])
    with stand_in(answer) as (server, requests), pytest.raises(BenchFailure, match=message):
        send(tmp_path, f"{server}/lab")
    assert len(requests) == 1


@pytest.mark.parametrize(
    "url",
    [
        "http://me:hunter2@127.0.0.1:8086/lab",
        "http://me:hunter2/x@127.0.0.1/lab",
        "http://127.0.0.1:8086/lab?p=hunter2",
        "http://me:hunter2/lab",
        "127.0.0.1:8086/hunter2",
        "http://127.0.0.1:8086",
        "http://127.0.0.1:8086/a%2Fb",
        "http://[::1/hunter2",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="--influx") as refused:
        InfluxTarget.parse(url)
    assert "hunter2" not in str(refused.value)
