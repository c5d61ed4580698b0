import pytest
import tomlkit

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.devices.spec import Emulation
from hil.scenario.copy_inputs import write_emulated_bench

OWN = 'name = "inv1"\ndevice = "tcp://127.0.0.1:1502/1"'
TEXT = (
    (BENCHES / "four-inverter.toml")
    .read_text()
    .replace('name = "inv1"', OWN)
    .replace('name = "inv3"', 'name = "inv3"\nemulator.tau_s = 0.1\nemulator.delay_s = 1')
)


def inline(text):
    values = tomlkit.parse(text).unwrap()
    return "".join(f"{key} = {_inline(value)}\n" for key, value in values.items())


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else repr(value)


FILES = {
    "clean": TEXT.encode(),
    "windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "bom": TEXT.encode("utf-8-sig"),
    "inline": inline(TEXT).encode(),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_the_emulated_bench_is_the_same_problem_with_no_device_and_no_emulator_setting(tmp_path, content):
    (tmp_path / "lab.toml").write_bytes(content)
    bench = load_bench(tmp_path / "lab.toml")
    emulated = write_emulated_bench(bench, tmp_path / "out")
    assert (bench.hardware, emulated.hardware) == (("inv1",), ())
    assert emulated.problem == bench.problem
    assert {spec.emulation for spec in emulated.devices.values()} == {Emulation()}
    assert (tmp_path / "lab.toml").read_bytes() == content
