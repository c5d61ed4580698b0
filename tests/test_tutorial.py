"""A tutorial's commands, typed in order, print what it says that they print."""

import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

PRELUDE = f"""
python() {{ "{sys.executable}" "$@"; }}
droopguard() {{ python -m hil "$@"; }}
"""
BETWEEN = "--- next step ---"


@pytest.mark.parametrize(("name", "folder"), [("first-run", "my-bench"), ("judge-a-controller", "tutorial")])
def test_the_tutorial(name, folder, tmp_path):
    text = (ROOT / f"docs/tutorials/{name}.md").read_text(encoding="utf-8")
    steps = re.findall(r"(?ms)^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", text)
    assert sum(bool(shown) for _, shown in steps) == text.count("```text") > 0
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = PRELUDE + f"echo '{BETWEEN}'\n".join(commands for commands, _ in steps)
    one_core = os.environ | {"LOKY_MAX_CPU_COUNT": "1"}
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, env=one_core, capture_output=True, text=True)
    assert "droopguard: " not in done.stderr and "Traceback" not in done.stderr, done.stderr
    for (_, shown), printed in zip(steps, done.stdout.split(BETWEEN), strict=True):
        for line in shown.splitlines():
            pattern = ".*".join(re.escape(part.strip()) for part in line.split("…"))
            assert re.search(pattern, printed), f"{line}\n{printed}"
    for page in re.findall(r"`([\w/]+\.html)`", text):
        assert (tmp_path / folder / page).is_file()
