"""droopguard's commands as child processes, and the files that benchmarks give them."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from tests.ports import free_port, listening

FOUR = BENCHES / "four-inverter.toml"
DROOPGUARD = (sys.executable, "-m", "hil")


@contextmanager
def child(*command: object, port: int | None = None) -> Iterator[subprocess.Popen[bytes]]:
    """A quiet process. With `port`, it is listening there once this yields."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen([str(word) for word in command], stdout=quiet, stderr=quiet) as process:
        try:
            while port is not None and not listening(port):
                if process.poll() is not None:
                    raise RuntimeError(f"{command} ended with status {process.returncode}")
                time.sleep(0.05)
            yield process
        finally:
            process.terminate()


@contextmanager
def mosquitto(folder: Path) -> Iterator[int]:
    port = free_port()
    settings = folder / "mosquitto.conf"
    settings.write_text(f"set_tcp_nodelay true\nallow_anonymous true\nlistener {port} 127.0.0.1\n")
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    with child("mosquitto", "-c", settings, port=port):
        yield port


@contextmanager
def emulator(bench: Path, *words: object) -> Iterator[int]:
    count = len(load_bench(bench).devices)
    port = free_port(count)
    with child(*DROOPGUARD, "emulate", bench, "--port", port, *words, port=port + count - 1):
        yield port


def peak_mb(*words: object) -> float:
    """Runs a command to its end, and gives the most memory that it held."""
    # Not ru_maxrss, which a child inherits from this process.
    peak_kib = 0
    with child(*DROOPGUARD, *words) as process:
        while process.poll() is None:
            if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                peak_kib = int(found[1])
            time.sleep(0.01)
    if process.returncode:
        raise RuntimeError(f"droopguard {words} ended with status {process.returncode}")
    return peak_kib * 1024 / 1e6


def hostile_scenario(folder: Path, names: Sequence[str], duration_s: float, every_s: float = 2.0) -> Path:
    """Halves of the bench pull P against each other and Q together, and swap at every step."""
    halves = list(names[::2]), list(names[1::2])
    lines = [f"duration_s = {duration_s}"]
    for step in range(int(duration_s / every_s)):
        for side, half in enumerate(halves):
            command = f"inverters = {half}, p_pu = {(-1) ** (step + side)}, q_pu = {-((-1) ** step)}"
            lines.append(f"[[event]]\nat_s = {step * every_s}\ndispatch = {{ {command} }}")
    path = folder / f"hostile-{duration_s:g}.toml"
    path.write_text("\n".join(lines))
    return path
