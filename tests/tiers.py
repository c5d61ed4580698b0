"""Which tests need real time or wait on sockets, which are quick, and which share a worker.

A test that these rules miss says so itself, with the marker `real_time`, `sockets` or `quick`.
"""

import re
from functools import cache

from tests.reach import TESTS, reached_text

REAL_CLOCK = re.compile(r"""["']real["']""")
BACKGROUND = re.compile(r"\bdef background\b")
RUN_COMMAND = re.compile(r'(?<!/ )"run",\s*[\w*]')
"""Its clock is the real one unless it is told otherwise."""
WAITING = re.compile(r"time\.(sleep|monotonic)|asyncio\.run\(|\bPopen\b|\bsocket\.\w|\bthreading\.")
"""To match too much costs only time."""

STARTS_AGENTS = ("docker/test_compose.py",)
"""Here a test that waits also needs real time."""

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


def lane(item):
    """`real_time`, `sockets` or None, by the test's own text and that of the helpers and fixtures it uses."""
    text = _text(item.path, item.originalname, *item.fixturenames)
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    words = (word for value in values for word in (value if type(value) is tuple else [value]))
    virtual = any(isinstance(word, str) and word == "virtual" for word in words)
    if BACKGROUND.search(text) or (REAL_CLOCK.search(text) and not virtual):
        return "real_time"
    if RUN_COMMAND.search(text) and "virtual" not in text:
        return "real_time"
    if WAITING.search(text):
        return "real_time" if _under(item.path, STARTS_AGENTS) else "sockets"
    return None


@cache
def _text(path, *names):
    return reached_text(path, names)


@cache
def is_quick(path):
    """The tests of network imports are left out: they run pandapower and certify whole feeders."""
    return path.parent.name != "network" and _under(path, QUICK)


def has_quick(path):
    return is_quick(path) or "mark.quick" in path.read_text(encoding="utf-8")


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
