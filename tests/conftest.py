"""Seeds, the certificate cache, and how tests share the cores.

Tests marked `real_time` run one at a time, on one worker, from the start. Every other test runs at the lowest
priority, so it gets only the time that they leave. `tests/tiers.py` says which tests get which marker.
"""

import os
from contextlib import suppress

import pytest
from hypothesis import settings

from tests import tiers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

YIELDING_TIMEOUT_S = 1800
"""For a test at the lowest priority, which may get only a part of a core."""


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


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, because the real-time worker mostly waits."""
    return min(os.cpu_count() or 1, 8) + 1


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Marks before pytest and xdist read the markers, and sorts after they have had their say."""
    for item in items:
        if tiers.is_real_time(item.path):
            item.add_marker("real_time")
        if tiers.is_quick(item.path) and not _real_time(item):
            item.add_marker("quick")
        if _is_worker(config):
            item.add_marker(
                pytest.mark.xdist_group("real_time" if _real_time(item) else tiers.group(item.path))
            )
            if not _real_time(item):
                item.add_marker(pytest.mark.timeout(YIELDING_TIMEOUT_S))
    yield
    if _is_worker(config):
        # Priority cannot be won back, so the real-time tests go out first. Short tests fill the end.
        items.sort(key=lambda item: (not _real_time(item), tiers.place(item.path)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if _is_worker(item.config) and not _real_time(item):
        os.nice(19)
        with suppress(AttributeError, OSError):  # Lower still, where the system has it.
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _is_worker(config):
    return hasattr(config, "workerinput")


def _real_time(item):
    return item.get_closest_marker("real_time") is not None
