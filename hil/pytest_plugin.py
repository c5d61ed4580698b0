"""The `droopguard` fixture: a running bench for a test to drive.

pytest loads this module in every session, so it imports the rest only when the fixture is used.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.api import Lab

_LABS = pytest.StashKey["list[Lab]"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("droopguard")
    group.addoption(
        "--droopguard-clock",
        choices=("virtual", "real"),
        default="virtual",
        help="for labs that name no clock",
    )
    group.addoption(
        "--droopguard-out", metavar="DIR", type=Path, help="keep each test's run folder under DIR"
    )


@pytest.fixture
def droopguard(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Lab]]:
    """Call it as you would `droopguard.Lab`. A lab that the test does not finish itself must pass."""
    from hil.api import Lab
    from hil.files.output import numbered_folder

    labs = request.node.stash[_LABS] = []

    def start(bench: str | Path, scenario: str | Path | None = None, **options: Any) -> Lab:
        if "out" not in options:
            parent = request.config.getoption("--droopguard-out") or tmp_path_factory.mktemp("droopguard")
            options["out"] = numbered_folder(parent / re.sub(r"[^\w.-]+", "_", request.node.name)[:100])
        request.node.user_properties.append(("droopguard_run", str(options["out"])))
        options.setdefault("clock", request.config.getoption("--droopguard-clock"))
        labs.append(Lab(bench, scenario, **options))
        return labs[-1]

    yield start
    for lab in _running(labs):
        lab.finish()


def _running(labs: list[Lab]) -> list[Lab]:
    """`Lab.finished` would not do: it can be true before the verdict is taken."""
    return [lab for lab in labs if lab._running]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    """Judges the labs as part of the test, so that a broken limit is a failure, not a teardown error."""
    yield
    results = [lab.finish() for lab in _running(item.stash.get(_LABS, []))]
    failures = [
        f"{result.summary['sentence']} See {result.folder}" for result in results if not result.passed
    ]
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
