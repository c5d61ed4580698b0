"""`droopguard init`: writes a bench and a scenario to start from."""

from __future__ import annotations

import argparse
import shlex
import tempfile
from collections.abc import Mapping
from pathlib import Path

from hil import builtin
from hil.cli import options
from hil.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="DIR", type=Path, nargs="?", default=Path(), help="where to write (default: here)"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--example", choices=builtin.bench_names(), help="copy a built-in bench, with its scenarios"
    )
    source.add_argument(
        "--network", metavar="FILE", type=Path, help="place inverters on a pandapower or MATPOWER network"
    )
    parser.add_argument("--inverters", metavar="N", type=int, help="how many to place, with --network")
    parser.add_argument(
        "--keep-grid", action="store_true", help="keep the network's outside grid as a [[source]]"
    )
    parser.add_argument(
        "--island", metavar="BUS", type=int, help="take the network's island that holds this bus"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.cli import starter_files as starter

    asked = {"inverters": args.inverters, "keep-grid": args.keep_grid or None, "island": args.island}
    for flag, value in asked.items():
        if value is not None and args.network is None:
            raise InputError(f"--{flag} needs --network. Add that, or edit the bench afterwards.")
    choices: list[str] = []
    files: Mapping[str, str | bytes]
    if args.network is not None:
        from hil.bench.network.starter import starter_files

        files = starter_files(
            args.network,
            args.folder,
            args.inverters,
            keep_grid=args.keep_grid,
            island=args.island,
            choices=choices,
            refusal=_refusal,
        )
    else:
        files = starter.example_files(args.example) if args.example else starter.plain_files()
    files = starter.with_schemas(files, args.folder)
    starter.write_new(args.folder, files)
    for name in files:
        print(f"Wrote {args.folder / name}")
    options.tell("note", choices)
    bench = options.read_bench(args.folder / "bench.toml")
    print(bench.describe_droops())
    scenario = next(name for name in ("scenario.toml", "voltage-sag.toml", "hostile.toml") if name in files)
    print("Next:", shlex.join(["droopguard", "run", str(bench.path), str(args.folder / scenario)]))
    return 0


def _refusal(files: Mapping[str, str | bytes]) -> str | None:
    """Why `run` would refuse the bench in `files`. A certificate that is found stays in the cache for it."""
    from hil.bench.read_bench import load_bench
    from hil.certificates.obtain import cached_or_found
    from hil.cli.starter_files import write_new
    from synthesis.find import choose
    from synthesis.problem import NoCertificate

    with tempfile.TemporaryDirectory() as folder:
        write_new(Path(folder), files)
        path = Path(folder, "bench.toml")
        try:
            problem = load_bench(path).problem
        except InputError as error:
            return str(error).removeprefix(f"{path}: ").split(". ")[0].rstrip(".")
    options.tell(
        "note", ["seeking a certificate for the bench with the file's units, which can take minutes"]
    )
    try:
        with options.synthesis_work() as work:
            choose(problem, "auto", lambda kind: cached_or_found(problem, kind, work), True, together=True)
    except NoCertificate as error:
        last_filter = str(error).splitlines()[-1]
        return f"with them no filter can be certified ({last_filter.split('. ')[0].rstrip('.')})"
    return None
