"""Who the page's server answers."""

import os
import socket
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from hil.devices.url import Socket
from hil.errors import InputError
from hil.live.access import Access
from hil.live.server import MOST_CONNECTIONS
from tests.hil.live.rig import StandInAgents, request, star_bench, watching
from tests.support import droopguard, mosquitto, wait_until

TOKEN = "correct horse battery"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


@pytest.fixture
def agents(tmp_path):
    with mosquitto(tmp_path) as broker, StandInAgents(1).running(broker.port) as agents:
        agents.port = broker.port
        yield agents


@pytest.mark.sockets
def test_other_sites_and_bad_requests_are_refused_and_the_stop_still_works(tmp_path, agents):
    bench = star_bench(tmp_path, 1)
    with watching(tmp_path, bench, agents.port) as watch, ExitStack() as idle:
        port, own = watch.port, f"http://127.0.0.1:{watch.port}"
        assert "frame-ancestors 'none'" in request(port, "/").headers["Content-Security-Policy"]
        assert request(port, "/", Host="localhost:9000").status == 200
        assert request(port, "/frames", Origin=own, **UPGRADE).status == 101
        for origin in ("http://site.example", "null", f"http://127.0.0.1:{port + 1}"):
            assert request(port, "/stop", {}, Origin=origin).status == 403
            assert request(port, "/frames", Origin=origin, **UPGRADE).status == 403
        for host in (f"site.example:{port}", f"127.0.0.1.site.example:{port}"):
            assert request(port, "/", Host=host).status == 403
            assert request(port, "/stop", {}, Host=host, Origin=f"http://{host}").status == 403
        assert request(port, "/stop").status == 405
        assert request(port, "/stop", "{}", Content_Type="text/plain").status == 415
        for body in ({}, {"text": "x" * 2001}, b'{"text": "\xff"}', '{"other": ' + "[" * 20_000):
            assert request(port, "/note", body).status == 400
        assert request(port, "/done", {"number": 1}).status == 409
        assert not agents.heard

        first, *_ = [
            idle.enter_context(socket.create_connection(("127.0.0.1", port), 30))
            for _ in range(MOST_CONNECTIONS + 1)
        ]
        assert first.recv(1) == b""
        assert request(port, "/stop", {}, Origin=own).status == 200
        wait_until(lambda: agents.stopped, "the stop")

        taken = droopguard("watch", bench, "--broker", f"mqtt://127.0.0.1:{agents.port}", "--listen", port)
        assert taken.returncode == 2 and f"cannot listen on port {port}" in taken.stderr
        watch.terminate()
        assert watch.wait(60) == 0 and "Traceback" not in watch.log.read_text()


@pytest.mark.sockets
def test_a_token_is_asked_for_and_never_shown(tmp_path, agents, open_tab):
    env = os.environ | {"DROOPGUARD_LIVE_TOKEN": TOKEN}
    with watching(tmp_path, star_bench(tmp_path, 1), agents.port, env) as watch:
        assert "inv0" not in request(watch.port, "/").text
        assert request(watch.port, "/frames", **UPGRADE).status == 401
        assert request(watch.port, "/stop", {}, Authorization="Bearer wrong").status == 401
        assert request(watch.port, "/", Authorization=f"Bearer {TOKEN}").status == 200
        page = open_tab(watch.port)
        page.fill("[name=token]", "wröng")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That is not the token.")
        page.fill("[name=token]", TOKEN)
        page.keyboard.press("Enter")
        assert not agents.heard
        page.click("#stop")
        expect(page.locator("#stop-count")).to_have_text("Emergency stop: 1 of 1 confirmed.")
        assert TOKEN not in watch.log.read_text() + page.content() + str(page.context.cookies())


@pytest.mark.quick
@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "lab-pc"])
def test_any_other_address_needs_a_long_token(monkeypatch, host):
    for token, message in (("", "needs a token"), ("short", "too short")):
        monkeypatch.setenv("DROOPGUARD_LIVE_TOKEN", token)
        with pytest.raises(InputError, match=message):
            Access(Socket(host, 8050))
    monkeypatch.setenv("DROOPGUARD_LIVE_TOKEN", TOKEN)
    access = Access(Socket(host, 8050))
    assert access.known_host("192.0.2.7:8050") and not access.known_host("site.example:8050")
    assert not access.admits("", "")
