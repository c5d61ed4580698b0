"""The files that `droopguard init` writes. It writes all of them or none, and never over another."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from hil import builtin
from hil.bench.read_bench import load_bench
from hil.cli.schema import KINDS
from hil.errors import InputError
from hil.files.schema import schema_text
from hil.scenario.read_scenario import load_scenario


def plain_files() -> dict[str, bytes]:
    return {name: (builtin.STARTER / name).read_bytes() for name in ("bench.toml", "scenario.toml")}


def example_files(name: str) -> dict[str, bytes]:
    """A built-in bench, its scenarios, and whatever they name."""
    bench = load_bench(builtin.BENCHES / f"{name}.toml")
    files = {"bench.toml": bench.path.read_bytes()} | _named(bench.includes, builtin.BENCHES)
    for path in builtin.scenarios_for(name):
        files[path.name.removeprefix(f"{name}-")] = path.read_bytes()
        files |= _named(load_scenario(path, bench).includes, builtin.SCENARIOS)
    return files


def _named(includes: tuple[Path, ...], folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder.resolve()).as_posix(): path.read_bytes() for path in includes}


def with_schemas(files: Mapping[str, str | bytes], folder: Path) -> dict[str, str | bytes]:
    """Each bench and scenario names its schema in its first line, where editors look for it."""
    found = dict(files)
    for name, content in files.items():
        if name.endswith(".toml"):
            kind = "bench" if name == "bench.toml" else "scenario"
            text, schema = content if isinstance(content, str) else content.decode(), f"{kind}.schema.json"
            found[name] = f"#:schema ./{schema}\n{text}"
            if not (folder / schema).exists():
                found[schema] = schema_text(KINDS[kind], kind)
    return found


def write_new(folder: Path, files: Mapping[str, str | bytes]) -> None:
    written: list[Path] = []
    try:
        if taken := [name for name in files if (folder / name).exists() or (folder / name).is_symlink()]:
            raise InputError(
                f"{folder / taken[0]} already exists, so nothing was written. Name another folder, as in "
                "`droopguard init new-bench`."
            )
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("xb") as file:
                written.append(folder / name)
                file.write(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        for path in written:
            path.unlink()
        raise InputError(
            f"{folder}: files cannot be written there: {error.strerror}. Name another folder."
        ) from None
