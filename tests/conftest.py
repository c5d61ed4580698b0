"""Seeds, the certificate cache, and how tests share the cores.

Tests marked `real_time` run one at a time, on one worker, from the start; so do those marked `sockets`, on
another. Every other test runs at the lowest priority, so it gets only the time that these two lanes leave.
"""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # It goes by elapsed time, and most tests give way.
)
settings.load_profile("seeded")

LANES = {"real_time": 0, "sockets": 3}
"""Each with what it adds to its worker's niceness."""
YIELDING_TIMEOUT_S = 1800
"""For a test at the lowest priority, which may get only a part of a core."""
LONGEST_FIRST = (
    "synthesis/paper",
    "hil/figures",
    "hil/campaign",
    "hil/commission",
    "synthesis",
    "test_installed.py",
)
SHARED_SEARCHES = re.compile(r"from tests\.(papers|synthesis\.\w+\.benches) import")
"""Helpers that keep the certificates they find in memory."""


@pytest.fixture(scope="session", autouse=True)
def certificate_cache(request, tmp_path_factory):
    """One cache for all workers, away from the user's own. Only the quick tier keeps it for next time."""
    if request.config.option.markexpr == "quick" and hasattr(request.config, "cache"):
        folder = request.config.cache.mkdir("certificates")
    else:
        own = tmp_path_factory.getbasetemp()
        folder = (own.parent if _is_worker(request.config) else own) / "certificates"
        folder.mkdir(exist_ok=True)
    os.environ["DROOPGUARD_CACHE"] = str(folder)
    os.environ["DROOPGUARD_RUNTIME_DIR"] = str(
        tmp_path_factory.mktemp("runtime")
    )  # No test stops a user's run.


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One for each core, and one for each lane, which mostly waits."""
    return min(os.cpu_count() or 1, 8) + len(LANES)


def pytest_ignore_collect(collection_path, config):
    """The quick tier does not wait for what the other tests import."""
    if config.option.markexpr == "quick" and collection_path.match("test_*.py"):
        return None if "mark.quick" in collection_path.read_text(encoding="utf-8") else True
    return None


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Groups the tests before xdist reads the groups, and sorts them after it has."""
    if _is_worker(config):
        for item in items:
            item.add_marker(pytest.mark.xdist_group(_lane(item) or _group(item.path)))
            if not _lane(item):
                item.add_marker(pytest.mark.timeout(YIELDING_TIMEOUT_S))
    yield
    if _is_worker(config):
        # Priority cannot be won back, so the lanes go out first. Short tests fill the end.
        items.sort(key=lambda item: ([*LANES, None].index(_lane(item)), _rank(item.path)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if _is_worker(item.config):
        _give_way(_lane(item))


@cache
def _give_way(lane):
    os.nice(LANES.get(lane, 19))
    if lane is None:
        with suppress(AttributeError, OSError):  # Lower still, where the system has it.
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


@cache
def _group(path):
    """Files of one group run on one worker, so that their fixtures and searches are made once."""
    shared = SHARED_SEARCHES.search(path.read_text(encoding="utf-8"))
    return shared[1] if shared else f"{path.parent.name}.{path.stem}"


@cache
def _rank(path):
    tests = Path(__file__).parent
    matches = (rank for rank, part in enumerate(LONGEST_FIRST) if path.is_relative_to(tests / part))
    return next(matches, len(LONGEST_FIRST))


def _is_worker(config):
    return hasattr(config, "workerinput")


def _lane(item):
    return next((lane for lane in LANES if item.get_closest_marker(lane)), None)
