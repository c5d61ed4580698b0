"""Which test files need real time, which are quick, and which share a worker.

A file that these rules miss says so itself, with `pytestmark = pytest.mark.real_time` or `pytest.mark.quick`.
"""

import re
from functools import cache
from pathlib import Path

TESTS = Path(__file__).parent

REAL_TIME = re.compile(
    r"""["']real["']|time\.(sleep|monotonic)|asyncio\.run\(|\bPopen\b|\bThread\("""
    r"|\b(in_loop|wait_until|free_port|mosquitto|Influx)\b|\b(background|emulator)\(tmp_path"
    r"|from tests\.(mqtt|influx|ports) import|from tests\.runs import [^\n]*\b(background|emulator)\b"
)
"""Signs of the real clock, a socket or a server. To match too much costs only time."""

PATIENT = ("hil/reports/test_report.py", "stored/test_stored.py")
"""These show such signs, but only read finished runs."""

QUICK = (
    "filter",
    "plant",
    "synthesis/sos",
    "synthesis/box/test_arithmetic.py",
    "hil/agent",
    "hil/bench",
    "hil/files",
    "hil/scenario",
    "hil/replay",
    "test_docs.py",
    "test_examples.py",
    "test_imports.py",
)

SHARED_SEARCHES = re.compile(r"from tests\.(papers|synthesis\.\w+\.benches) import")
"""Helpers that keep what they find in memory."""

LONGEST_FIRST = (
    "synthesis/paper",
    "hil/figures",
    "hil/campaign",
    "hil/commission",
    "synthesis",
    "test_installed.py",
)


@cache
def is_real_time(path):
    return not _under(path, PATIENT) and REAL_TIME.search(path.read_text(encoding="utf-8")) is not None


@cache
def is_quick(path):
    """The tests of network imports are left out: they run pandapower and certify whole feeders."""
    return path.parent.name != "network" and _under(path, QUICK)


@cache
def group(path):
    """Files of one group run on one worker, so that their fixtures and searches are made once."""
    shared = SHARED_SEARCHES.search(path.read_text(encoding="utf-8"))
    return shared[1] if shared else f"{path.parent.name}.{path.stem}"


@cache
def place(path):
    matches = (rank for rank, part in enumerate(LONGEST_FIRST) if path.is_relative_to(TESTS / part))
    return next(matches, len(LONGEST_FIRST))


def _under(path, parts):
    return any(path.is_relative_to(TESTS / part) for part in parts)
