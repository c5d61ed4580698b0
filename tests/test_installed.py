"""The product as users get it: built from a git URL into a wheel, and used far from the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys
import venv

import pytest

from tests.support import ROOT, program


def succeed(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run([str(word) for word in command], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The bin folder of a new environment that borrows these libraries, but not this droopguard."""
    folder = tmp_path_factory.mktemp("installed")
    git = program("git")
    for name in succeed(git, "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / "clone" / name)
    for words in (
        ["init", "-q"],
        ["add", "."],
        ["-c", "user.name=t", "-c", "user.email=t@example.org", "commit", "-qm", "t"],
    ):
        succeed(git, *words, cwd=folder / "clone")
    pip = sys.executable, "-m", "pip"
    succeed(
        *pip, "wheel", "--no-deps", "--no-build-isolation", f"git+{(folder / 'clone').as_uri()}", cwd=folder
    )
    shutil.rmtree(folder / "clone")
    venv.create(folder / "env", symlinks=True)
    python = folder / "env" / "bin" / "python"
    succeed(*pip, "--python", python, "install", "--no-deps", *folder.glob("*.whl"), cwd=folder)
    (libraries,) = (folder / "env").glob("lib/*/site-packages")
    (libraries / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    code = "import droopguard, hil, plant; print(droopguard.__file__, hil.__file__, plant.__file__)"
    assert succeed(python, "-c", code, cwd=folder).count(str(libraries)) == 3
    assert (libraries / "droopguard" / "py.typed").exists()
    return python.parent


@pytest.mark.real_time
def test_the_demo(installed, tmp_path):
    said = succeed(installed / "droopguard", "demo", "--out", "demo", cwd=tmp_path)
    verdicts = [
        json.loads(path.read_text())["verdict"] for path in sorted(tmp_path.glob("demo/*/summary.json"))
    ]
    assert verdicts == ["pass", "fail"]
    assert "demo/report.html" in said
    assert "Passed with the sampled filter" in (tmp_path / "demo" / "report.html").read_text()


def test_the_pytest_example(installed, tmp_path):
    succeed(installed / "droopguard", "init", ".", "--example", "four-inverter", cwd=tmp_path)
    shutil.copy(ROOT / "examples" / "pytest" / "test_my_coordinator.py", tmp_path)
    assert "2 passed" in succeed(installed / "python", "-m", "pytest", "--junitxml=out.xml", cwd=tmp_path)
    assert "droopguard_run" in (tmp_path / "out.xml").read_text()
