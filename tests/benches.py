"""Built-in benches with edits, and scenarios for them, written to a test's folder."""

import tomllib

import tomlkit

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.scenario.read_scenario import load_scenario

DELETE = object()


def bench_values(name="four-inverter"):
    return tomllib.loads((BENCHES / f"{name}.toml").read_text())


def write_bench(folder, edits=None, values=None):
    """`edits` go by path, such as {"inverter.0.bus": 7}. The position after a list's last appends."""
    values = values or bench_values()
    for path, value in (edits or {}).items():
        *parents, last = (int(part) if part.isdigit() else part for part in path.split("."))
        node = values
        for part in parents:
            node = node[part] if isinstance(part, int) else node.setdefault(part, {})
        if value is DELETE:
            del node[last]
        elif last == len(node):
            node.append(value)
        else:
            node[last] = value
    (folder / "bench.toml").write_text(tomlkit.dumps(values), encoding="utf-8")
    return folder / "bench.toml"


def edited_bench(folder, edits=None):
    return load_bench(write_bench(folder, edits))


def scenario_of(folder, bench, *events, head="duration_s = 10"):
    """Each event is (at_s, the rest of its table)."""
    text = head + "".join(f"\n[[event]]\nat_s = {at_s}\n{action}\n" for at_s, action in events)
    (folder / "scenario.toml").write_text(text, encoding="utf-8")
    return load_scenario(folder / "scenario.toml", bench)
