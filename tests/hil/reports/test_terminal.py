import io
import threading
from dataclasses import replace

import pytest

from hil.reports.terminal import TerminalView
from hil.telemetry.records import SafetyEvent
from tests.recordings import manifest, sample
from tests.support import wait_until

EVENT = SafetyEvent("inv0", "violation", "voltage", "voltage went low", 1.0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def small_terminal(monkeypatch):
    for name, value in {"TERM": "xterm", "NO_COLOR": "1", "COLUMNS": "80", "LINES": "10"}.items():
        monkeypatch.setenv(name, value)


def test_plain_lines_tell_each_event_once_and_hold_no_escape():
    stream = io.StringIO()
    with TerminalView(manifest(), stream) as view:
        view.event(EVENT)
        view.event(replace(EVENT, end_s=2.0))
        view.event(SafetyEvent("", "refusal", "malformed", "a\x1b[2J\nb", 3.0, 3.0))
        view.sample(sample(5.0, voltage_pu=0.91, p_pu=0.31, q_pu=-0.12, missed=2))
    assert [line.strip() for line in stream.getvalue().splitlines()] == [
        "1.00 s  inv0  violation: voltage went low",
        r"3.00 s  bench  refusal: a\x1b[2J\nb",
        "5.00 s  nearest to a limit: inv0, voltage 90%, at P +0.31 and Q -0.12 pu; 2 deadlines missed",
    ]


@pytest.mark.sockets
def test_a_terminal_gets_a_table_that_fits_it_with_the_riskiest_first():
    stream, names = Terminal(), [f"inv{number}" for number in range(30)]
    with TerminalView(manifest(inverters=names), stream) as view:
        for name in names:
            view.sample(sample(0.5, name))
        measured = {"current_pu": 1.8, "p_pu": 0.37, "q_pu": -0.21}
        view.sample(sample(0.5, "inv17", **measured, q_requested_pu=-1.0, q_applied_pu=-0.25))
        view.sample(sample(0.5, "inv3", voltage_pu=None, frequency_hz=None, current_pu=None))
        wait_until(lambda: "\x1b[8A" in stream.getvalue(), "a frame that will be drawn over")
    lines = stream.getvalue().rpartition("\x1b[J")[2].splitlines()
    assert len(lines) == 8
    assert max(map(len, lines)) < 80
    assert " ".join(lines[2].split()) == "inv17 active 1.000 60.00 1.80 +0.37 +0.40 -0.21 -1.00>-0.25 I 120%"


@pytest.mark.sockets
def test_a_blocked_terminal_holds_up_no_caller_and_a_flood_hides_no_violation():
    blocked, released = threading.Event(), threading.Event()

    class Blocked(io.StringIO):
        def flush(self):
            blocked.set()
            released.wait(60)

    stream = Blocked()
    with TerminalView(manifest(), stream) as view:
        assert blocked.wait(60)
        for number in range(500):
            view.event(SafetyEvent("inv0", "refusal", "old", "an old command", number, number))
        view.event(EVENT)
        released.set()
    assert "voltage went low" in stream.getvalue()
    assert "and 461 more" in stream.getvalue()


@pytest.mark.parametrize(("causes", "marks"), [(["ramp"], "~~"), (["box"], ">>"), (["box", "ramp"], ">~")])
def test_a_row_tells_slowed_from_cut(causes, marks):
    stream, ended = Terminal(), SafetyEvent("inv0", "intervention", "voltage", "", 0.1)
    held = sample(0.5, p_requested_pu=1.0, p_applied_pu=0.5, q_requested_pu=-1.0, q_applied_pu=-0.2)
    with TerminalView(manifest(), stream) as view:
        view.event(ended)
        view.event(replace(ended, end_s=0.2))
        for cause in causes:
            view.event(SafetyEvent("inv0", "intervention", cause, "", 0.5))
        view.sample(held)
        view.sample(held._replace(q_applied_pu=-0.25))
    cells = stream.getvalue().splitlines()[-1].split()
    assert (cells[6], cells[8]) == (f"+1.00{marks[0]}+0.50", f"-1.00{marks[1]}-0.25")
