"""`droopguard stop` says what is known and what is not, against mosquitto."""

import threading
from contextlib import contextmanager

import pytest

from hil.builtin import BENCHES
from hil.cli import main
from tests.mqtt import peer
from tests.support import mosquitto

pytestmark = pytest.mark.sockets
STATUSES = "topic readwrite droopguard/+/+/status\n"
ALL, WRITE_ONLY, READ_ONLY = (f"topic {way} droopguard/+/stop\n" for way in ("readwrite", "write", "read"))
STOPPED = {"mode": "stopped", "p_applied_pu": 0.4}


@contextmanager
def reporting(port, statuses):
    done = threading.Event()

    def report(agents):
        while not done.wait(0.05):
            for name, status in statuses.items():
                agents.publish(f"{name}/status", status)

    with peer(port, "pair") as agents:
        thread = threading.Thread(target=report, args=(agents,))
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@pytest.mark.parametrize(
    ("rule", "statuses", "code", "said", "unsaid"),
    [
        (
            WRITE_ONLY,
            {"left": STOPPED, "right": STOPPED},
            0,
            ["left, right: latched", "Not known: whether the broker has the stop"],
            "may not publish",
        ),
        (
            ALL,
            {"left": {"mode": "active"}},
            3,
            ["Known: the broker has the stop", "not latched: left.", "Not known: whether right latched"],
            "may not",
        ),
        (
            ALL,
            {"left": STOPPED, "right": STOPPED | {"p_applied_pu": None}},
            3,
            ["left: latched at", "Not known: whether the safe set-point is in force at right"],
            "right: latched at",
        ),
        (WRITE_ONLY, {}, 3, ["whether left, right latched", "whether the broker has the stop"], "Known:"),
        (READ_ONLY, {"left": {"mode": "active"}}, 3, ["not latched: left", "may not publish"], "keeps it"),
    ],
    ids=["echo lost", "status lost", "write failed", "both lost", "forbidden"],
)
def test_it_tells_the_known_from_the_unknown(
    rule, statuses, code, said, unsaid, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("hil.coordinator.stop._ANSWER_S", 1.5)
    (tmp_path / "acl").write_text(STATUSES + rule)
    with (
        mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker,
        reporting(broker.port, statuses),
    ):
        assert (
            main(["stop", str(BENCHES / "pair.toml"), "--broker", f"mqtt://127.0.0.1:{broker.port}"]) == code
        )
    text = "".join(capsys.readouterr())
    assert [words for words in said if words not in text] == [] and unsaid not in text, text
