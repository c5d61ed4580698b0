"""How much of a harmless dispatch each filter lets through, by the agents on the virtual clock.

Each row of data/BENCH.csv needs no filter: it rests within 85% of every limit at every corner of the loads.
The rows are sent in turn, and compared with what is in force 20 s later. Delivered is
1 − Σ|applied − asked| / Σ|asked − nominal|, over P and Q of all inverters. A dispatch arrives whole if its
own figure is over 98%.
"""

from __future__ import annotations

import csv
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.row import Row
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, bench_names
from hil.errors import InputError
from hil.runs.run import Options, run
from hil.scenario.scenario import Dispatch, Scenario
from hil.telemetry.folder import RunFolder
from plant.network import Real

TARGETS = {"campus": 0.75, "pair": 0.80, "gridkit": 0.60, "four-slow": 0.50}
_POOLED = {"campus": (0.95, 0.75), "pair": (0.95, 0.75), "gridkit": (0.9, 0.65), "four-slow": (0.8, 0.5)}
_SCREENED = {"campus": (0.98, 0.95), "pair": (0.92, 0.7), "gridkit": (0.95, 0.85), "four-slow": (0.95, 0.85)}
_SAMPLED = 0.95
_DATA = Path(__file__).parent / "data"
DATA_SHEET = sorted((_DATA / "data-sheet").glob("*.toml"))
_APART_S, _WHOLE, _ROWS_IF_QUICK = 20.0, 0.98, 5


def bench_named(name: str) -> Bench:
    return load_bench((BENCHES if name in bench_names() else _DATA) / f"{name}.toml")


def measure(quick: bool) -> Iterator[Row]:
    for name, target in TARGETS.items():
        bench = bench_named(name)
        asked = dispatches(bench)[: _ROWS_IF_QUICK if quick else None]
        what = f"{len(asked)} harmless dispatches on {name}, under"
        share, _, ramp = _figures(bench, "ramp", asked)
        yield Row(
            f"{what} ramp",
            ramp,
            f"box: {_figures(bench, 'box', asked)[2]}",
            f"{target:.0%} delivered",
            share >= target,
        )
        for choice, (least, least_whole) in (("pooled", _POOLED[name]), ("screened", _SCREENED[name])):
            share, whole, words = _figures(bench, choice, asked)
            wanted = f"{least:.0%} delivered, {least_whole:.0%} whole"
            yield Row(f"{what} {choice}", words, "", wanted, share >= least and whole >= least_whole)
    yield _data_sheet_row("pooled", (0.78, 0.62), quick)
    yield _data_sheet_row("screened", (0.86, 0.78), quick)
    # four-slow is this bench on a slow link, so the same dispatches are harmless.
    asked = dispatches(bench_named("four-slow"))[: _ROWS_IF_QUICK if quick else None]
    share, _, sampled = _figures(bench_named("four-inverter"), "sampled", asked)
    what = f"{len(asked)} harmless dispatches on four-inverter, under sampled"
    yield Row(what, sampled, "", f"{_SAMPLED:.0%} delivered", share >= _SAMPLED)


def _data_sheet_row(choice: str, target: tuple[float, float], quick: bool) -> Row:
    """The mean over the benches that were drawn from data sheets. One that is refused counts as 0."""
    benches = [load_bench(path) for path in DATA_SHEET[: _ROWS_IF_QUICK if quick else None]]
    found = [_figures(bench, choice, dispatches(bench))[:2] for bench in benches]
    share, whole = np.mean(found, axis=0)
    return Row(
        f"Harmless dispatches on {len(benches)} benches drawn from data sheets, under {choice}",
        f"{share:.1%} delivered, {whole:.1%} whole",
        ", ".join(
            f"{x.name} {100 * a:.0f} / {100 * b:.0f}" for x, (a, b) in zip(benches, found, strict=True)
        ),
        "{:.0%} delivered, {:.0%} whole".format(*target),
        bool(share >= target[0] and whole >= target[1]),
    )


def dispatches(bench: Bench) -> Real:
    """Shape (rows, inverters, 2): P and Q."""
    with next(_DATA.rglob(f"{bench.name}.csv")).open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return np.array(
        [[[float(row[f"{name} {c}_pu"]) for c in "pq"] for name in bench.devices] for row in rows]
    )


def shares(bench: Bench, choice: str, asked: Real) -> tuple[float, float]:
    """The share delivered, and the share of the dispatches that arrived whole."""
    names = list(bench.devices)
    events = tuple(
        Dispatch(index * _APART_S, (name,), p, q)
        for index, row in enumerate(asked.tolist())
        for name, (p, q) in zip(names, row, strict=True)
    )
    applied = np.full_like(asked, np.nan)
    with TemporaryDirectory() as folder:
        options = Options(Path(folder), clock="virtual", filter=choice)
        summary = run(bench, Scenario(None, len(asked) * _APART_S, events), options).summary
        if summary["verdict"] != "pass":
            raise RuntimeError(f"{bench.name} under {choice}: {summary['sentence']}")
        for sample in RunFolder(Path(folder)).samples():
            # A write counts for the dispatch in whose time it is sure to be in force.
            index = int((sample.time_s + bench.problem.link.delay + 1e-6) // _APART_S)
            if index < len(asked):
                applied[index, names.index(sample.inverter)] = sample.p_applied_pu, sample.q_applied_pu
    nominal = np.array([(unit.p_set, unit.q_set) for unit in bench.problem.grid.inverters])
    withheld, moved = (np.abs(asked - other).sum(axis=(1, 2)) for other in (applied, nominal))
    return float(1 - withheld.sum() / moved.sum()), float((1 - withheld / moved > _WHOLE).mean())


def _figures(bench: Bench, choice: str, asked: Real) -> tuple[float, float, str]:
    try:
        delivered, whole = shares(bench, choice, asked)
    except InputError as refusal:
        return 0.0, 0.0, " ".join(str(refusal).split())
    return delivered, whole, f"{delivered:.1%} delivered, {whole:.0%} whole"
