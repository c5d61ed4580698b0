"""Campaigns on a seeded population of small, unlike benches. No certified bench may break a limit.

`python -m benchmarks.population FILTER FIRST LAST` tries some of them, a line each. With `--out DIR` it
leaves each bench there as a file, for `droopguard campaign` to shrink a failure.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple

import numpy as np
import tomlkit
from numpy.random import Generator

from benchmarks.row import Row
from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.campaign.attacks import log_uniform
from hil.campaign.boxes import with_moving_boxes
from hil.campaign.campaign import Settings
from hil.campaign.emulated_bench import envelope_of
from hil.campaign.generations import attack
from hil.campaign.summary import margins
from hil.certificates.obtain import obtain_filter
from hil.errors import InputError
from hil.threads import prefer_one_thread
from hil.workers import workers
from synthesis.work import Work

FILTERS: tuple[str, ...] = ("sampled", "ramp", "pooled", "screened")
BENCHES, RUNS, DURATION_S = 200, 100, 40.0
FIRST_TIED, TIED_BENCHES = 1000, 50
"""From this number on, a bench of standard inverters is tied to a source."""
FIRST_RATED = 2000
"""From this number on, it has continuous limits, and may have inverters' own limits, dwells and the automatic
rate. Every fourth of those is tied."""
FIRST_SITE, SITES = 3000, 100
"""From this number on, a bench is a site. The odd ones also have dead bands and limiters."""
_BENCHES_IF_QUICK = 10
_LINES = {"stiff": (0.01, 0.05, 0.1, 0.5), "weak": (0.1, 0.35, 0.1, 0.5), "resistive": (0.01, 0.06, 1.0, 3.0)}
"""The least and most X, and the least and most R/X."""
_MOST_DRAWS = 100


class Trial(NamedTuple):
    seed: int
    outcome: Literal["refused", "held", "broken"]
    detail: str
    room_used: float = 0.0
    """The largest share that a run used of the room between the start and a limit."""


def draw(seed: int, name: str, folder: Path) -> Bench:
    """Writes the population's bench of this number. A draw that is no valid bench is drawn again.

    `sampled` gets filtered inverters on fast links. The others also get direct ones, internal reactances,
    the inverters' own limits, slow links and large load steps.
    """
    standard = name != "sampled"
    rated = standard and seed >= FIRST_RATED
    tied = seed % 4 == 3 if rated else standard and seed >= FIRST_TIED
    rng, path = np.random.default_rng([seed, standard]), folder / f"{name}-{seed}.toml"
    for left in reversed(range(_MOST_DRAWS)):
        values = _bench(rng, path.stem, standard, tied)
        if rated:
            _add_ratings(rng, values)
        if standard and seed >= FIRST_SITE:
            _make_site(rng, values, smooth=seed % 2 == 0)
        path.write_text(tomlkit.dumps(_rounded(values)), encoding="utf-8")
        try:
            return load_bench(path)
        except InputError:
            if not left:
                raise
    raise AssertionError


def trial(
    seed: int, name: str, runs: int = RUNS, duration_s: float = DURATION_S, out: Path | None = None
) -> Trial:
    """Certifies one bench and attacks it, as `droopguard campaign --seed SEED` does."""
    with TemporaryDirectory() as folder:
        bench = draw(seed, name, out or Path(folder))
    try:
        certified = obtain_filter(bench, name)
    except InputError as refusal:
        return Trial(seed, "refused", str(refusal).partition("found: ")[2])
    plan = Settings(runs, duration_s, seed).plan(bench)
    envelope = with_moving_boxes(envelope_of(bench, certified), plan, Work())
    (tally,) = attack([envelope], plan, Work())
    limit, worst = max(margins(envelope, tally).items(), key=lambda pair: pair[1]["reach"])
    detail = (
        f"{limit} {worst['worst']:.4f} against {worst['limit']:g} {worst['unit']}, run {worst['run']} "
        f"({worst['attack']}), {worst['inverter']} at {worst['time_s']:g} s"
    )
    if tally.total("failures") or tally.collapsed:
        collapse = "; the loads' voltage collapsed" * tally.collapsed
        return Trial(seed, "broken", f"{tally.total('failures')} runs: {detail}{collapse}", worst["reach"])
    return Trial(seed, "held", detail, worst["reach"])


def measure(quick: bool) -> Iterator[Row]:
    count = _BENCHES_IF_QUICK if quick else BENCHES
    tied = range(FIRST_TIED, FIRST_TIED + min(count, TIED_BENCHES))
    groups = [(name, range(count), "") for name in FILTERS]
    groups += [(name, tied, " with a source") for name in FILTERS if name != "sampled"]
    rated = range(FIRST_RATED, FIRST_RATED + count)
    groups += [
        (name, rated, " with data-sheet limits") for name in FILTERS if name not in ("sampled", "ramp")
    ]
    sites = range(FIRST_SITE, FIRST_SITE + min(count, SITES))
    groups += [(name, sites, " with gensets and solar") for name in ("pooled", "screened")]
    for name, seeds, kind in groups:
        with workers() as mapper:
            trials = list(mapper(_trial, [(seed, name) for seed in seeds]))
        outcomes = {found.outcome for found in trials}
        yield Row(
            f"{name} on {len(seeds)} random benches{kind}, {RUNS} hostile runs of {DURATION_S:g} s each",
            _counted(trials),
            "",
            "some certified, none broken",
            "held" in outcomes and "broken" not in outcomes,
        )


def _trial(case: tuple[int, str]) -> Trial:
    return trial(*case)


def _counted(trials: list[Trial]) -> str:
    counts = Counter(found.outcome for found in trials)
    broken = ", ".join(str(found.seed) for found in trials if found.outcome == "broken")
    return (
        f"{len(trials) - counts['refused']} certified, {counts['refused']} refused, {counts['broken']} broken"
        + (f" (benches {broken})" if broken else "")
        + f"; the worst run used {max((found.room_used for found in trials), default=0):.0%} of its room"
    )


def _bench(rng: Generator, name: str, standard: bool, tied: bool) -> dict[str, Any]:
    count, hertz = int(rng.integers(1, 4) if tied else rng.integers(2, 6)), _one_of(rng, (50, 60))
    band, loading = _one_of(rng, (0.5, 1.0, 1.0, 3.0)), rng.uniform(0.25, 0.55)
    direct_share = _one_of(rng, (0.0, 0.5, 1.0, 1.0)) if standard else 0.0
    tau_s = log_uniform(rng, 0.05 if standard else 0.3, 1.4)
    ratings = [1.0, *(log_uniform(rng, 0.3, 1.5) for _ in range(count - 1))]
    inverters = [
        _inverter(rng, bus, rating, band, loading, None if rng.random() < direct_share else tau_s, standard)
        for bus, rating in enumerate(ratings)
    ]
    buses = count + int(rng.integers(2))
    period = _one_of(rng, (0.05, 0.1, 0.2, 0.5) if standard else (0.02, 0.02, 0.05))
    limits = {
        "voltage_pu": [0.9, 1.1],
        "frequency_hz": [hertz - band, hertz + band],
        "current_pu": _one_of(rng, (1.2, 1.5, 1.5, 2.0)),
    }
    if standard and rng.random() < 0.2:
        limits["angle_rad"] = rng.uniform(0.2, 0.5)
    return {
        **({"source": [_source(rng, buses, sum(ratings), hertz, band)]} if tied else {}),
        "name": name,
        "base": {"power_kva": 100, "voltage_v": 400, "frequency_hz": hertz},
        "limits": limits,
        "link": {"period_s": period, "delay_s": period * _one_of(rng, (1, 2, 2.5) if standard else (0.4, 1))},
        "inverter": inverters,
        "network": {
            "lines": _lines(rng, buses),
            "loads": _loads(rng, buses, loading * sum(ratings), 0.6 if standard else 0.2),
        },
    }


def _add_ratings(rng: Generator, bench: dict[str, Any]) -> None:
    """The continuous levels are often so near the state at rest that they bind before the peak limits."""
    limits, hertz = bench["limits"], bench["base"]["frequency_hz"]
    limits["current_pu"] = _one_of(rng, (1.5, 1.5, 2.0))
    levels: dict[str, Any] = {
        "current_pu": rng.uniform(0.8, 1.25),
        "longest_s": _one_of(rng, (0.5, 2, 5, 10)),
    }
    if rng.random() < 0.4:
        levels["voltage_pu"] = [1 - rng.uniform(0.04, 0.09), 1 + rng.uniform(0.04, 0.09)]
    if rng.random() < 0.4:
        share = rng.uniform(0.5, 0.9)
        levels["frequency_hz"] = [hertz + share * (end - hertz) for end in limits["frequency_hz"]]
    limits["continuous"] = levels
    for unit in bench["inverter"]:
        if rng.random() < 0.3:
            peak = rng.uniform(1.1, 2.2)
            unit["limits"] = {"current_pu": peak, "continuous": {"current_pu": peak * rng.uniform(0.55, 0.9)}}
    for load in bench["network"]["loads"]:
        if rng.random() < 0.75:
            load["dwell_s"] = _one_of(rng, (0.3, 1, 2, 5))
    if rng.random() < 0.5:
        bench["ramp"] = {"rate_percent_per_s": "auto"}


def _make_site(rng: Generator, bench: dict[str, Any], smooth: bool) -> None:
    """Keeps up to two inverters, and adds solar panels and mostly a genset. The loads are fitted to them."""
    del bench["inverter"][2:]
    hertz, loads, buses = (
        bench["base"]["frequency_hz"],
        bench["network"]["loads"],
        len(bench["network"]["lines"]) + 1,
    )
    bench["limits"]["frequency_hz"] = [hertz - 2.5, hertz + 2.5]
    for unit in bench["inverter"]:
        if "internal_x_pu" in unit and rng.random() < 0.7:
            unit["voltage_loop"] = "regfm-a1"
        if not smooth and rng.random() < 0.6:
            unit["limiter"], unit["p_limit_pu"] = "regfm-a1", [0, unit["rating_pu"] * rng.uniform(0.65, 0.9)]
            unit.pop("q_limit_pu", None)
    rating = log_uniform(rng, 0.2, 0.6)
    available = rating * rng.uniform(0.4, 0.9)
    solar = {"name": "solar", "bus": int(rng.integers(buses)), "mode": "following", "rating_pu": rating}
    solar |= {"tau_s": log_uniform(rng, 0.05, 0.5), "available_pu": available, "q_set_pu": 0}
    solar["available_range_pu"] = [available * rng.uniform(0.2, 0.9), min(available * 1.2, rating)]
    solar |= {curve: "ieee-1547" for curve in ("volt_var", "freq_watt") if not smooth and rng.random() < 0.7}
    supplied = available + sum(unit["p_set_pu"] for unit in bench["inverter"])
    bench["inverter"].insert(int(rng.integers(3)), solar)
    if rng.random() < 0.75:
        rating = log_uniform(rng, 0.4, 1.2)
        isochronous = "source" not in bench and rng.random() < 0.2
        genset = {"name": "diesel", "bus": int(rng.integers(buses)), "rating_pu": rating}
        genset |= {
            "droop_p_percent": 0 if isochronous else rng.uniform(2, 5),
            "droop_q_percent": rng.uniform(3, 6),
        }
        genset |= {"inertia_s": rng.uniform(0.3, 1.0), "transient_x_percent": rng.uniform(18, 32)}
        genset |= {"governor_s": rng.uniform(0.1, 0.3), "exciter_s": rng.uniform(0.15, 0.5)}
        genset |= {"p_set_pu": 0.55 * rating, "q_set_pu": 0.15 * rating}
        bench["genset"] = [genset | {"p_limit_pu": [rating * rng.uniform(0, 0.2), 1.1 * rating]}]
        supplied += 0.55 * rating
    scale, narrowing = supplied / sum(load["p_pu"] for load in loads), rng.uniform(0.2, 0.7)
    for load in loads:
        for key in "pq":
            nominal = load[f"{key}_pu"]
            load[f"{key}_range_pu"] = [
                scale * (nominal + narrowing * (x - nominal)) for x in load[f"{key}_range_pu"]
            ]
            load[f"{key}_pu"] = scale * nominal


def _inverter(
    rng: Generator, bus: int, rating: float, band: float, loading: float, tau_s: float | None, standard: bool
) -> dict[str, Any]:
    """Without `tau_s` it is direct. `band` is how far the frequency may go, in Hz."""
    reactance = rng.uniform(0.08, 0.2) / rating
    unit = {
        "name": f"u{bus}",
        "bus": bus,
        "rating_pu": rating,
        "droop_p": math.tau * min(band, 1.0) * rng.uniform(0.25, 0.9) / rating,
        "droop_q": log_uniform(rng, 0.03, 0.1 if standard else 0.2) / rating,
        "tau_s": log_uniform(rng, 0.01, 0.05) if tau_s is None else tau_s * rng.uniform(0.7, 1.3),
        "coupling_r_pu": reactance * rng.uniform(0.03, 0.12),
        "coupling_x_pu": reactance,
        "p_set_pu": loading * rating,
        "q_set_pu": 0.3 * loading * rating,
    }
    if rng.random() < 0.4:
        unit["p_range_pu"] = [rating * _one_of(rng, (-0.5, 0.0)), rating * rng.uniform(0.7, 1)]
    if rng.random() < 0.4:
        unit["q_range_pu"] = [side * rating * rng.uniform(0.3, 0.7) for side in (-1, 1)]
    if tau_s is None:
        unit["set_point"] = "direct"
    if standard and rng.random() < 0.3:
        unit["internal_x_pu"], unit["coupling_x_pu"] = 0.7 * reactance, 0.3 * reactance
    if standard and rng.random() < 0.15:
        unit["p_limit_pu"], unit["q_limit_pu"] = 1.1 * rating, 0.8 * rating
    return unit


def _source(rng: Generator, buses: int, rating: float, hertz: float, band: float) -> dict[str, Any]:
    """From stiff to weak, and from steady to wandering."""
    reactance = log_uniform(rng, 0.02, 0.4) / rating
    volts, drift = _one_of(rng, (0.0, 0.01, 0.03)), _one_of(rng, (0.0, 0.05, 0.1)) * min(band, 1.0)
    return {
        "name": "grid",
        "bus": int(rng.integers(buses)),
        "r_pu": reactance * rng.uniform(0.05, 0.6),
        "x_pu": reactance,
        "voltage_range_pu": [1 - volts, 1 + volts],
        "frequency_range_hz": [hertz - drift, hertz + drift],
    }


def _lines(rng: Generator, buses: int) -> list[dict[str, Any]]:
    """A tree, sometimes with a loop. Its lines are of one kind, or mixed."""
    kinds = _one_of(rng, (*([kind] for kind in _LINES), list(_LINES)))
    ends = [(int(rng.integers(bus)), bus) for bus in range(1, buses)]
    if buses > 1 and (0, buses - 1) not in ends and rng.random() < 0.3:
        ends.append((0, buses - 1))
    lines = []
    for start, end in ends:
        least, most, *ratios = _LINES[_one_of(rng, kinds)]
        reactance = log_uniform(rng, least, most)
        lines.append({"from": start, "to": end, "r_pu": reactance * rng.uniform(*ratios), "x_pu": reactance})
    return lines


def _loads(rng: Generator, buses: int, total: float, widest: float) -> list[dict[str, Any]]:
    places = sorted(rng.choice(buses, int(rng.integers(min(2, buses), buses + 1)), replace=False).tolist())
    model, step = _one_of(rng, ("power", "impedance")), rng.uniform(0.05, widest)
    loads = []
    for bus, p in zip(places, total * rng.dirichlet(np.full(len(places), 3.0)), strict=True):
        load = {"bus": bus, "model": model}
        for key, power in (("p", p), ("q", p * rng.uniform(0.15, 0.4))):
            load |= {f"{key}_pu": power, f"{key}_range_pu": [power * (1 - step), power * (1 + step)]}
        loads.append(load)
    return loads


def _one_of(rng: Generator, choices: Iterable[Any]) -> Any:
    listed = list(choices)
    return listed[rng.integers(len(listed))]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def main() -> int:
    prefer_one_thread()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.population", description=__doc__)
    parser.add_argument("filter", choices=FILTERS)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument("--duration", type=float, default=DURATION_S)
    parser.add_argument("--out", type=Path, metavar="DIR")
    args = parser.parse_args()
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    trials = []
    for seed in range(args.first, args.last + 1):
        trials.append(trial(seed, args.filter, args.runs, args.duration, args.out))
        print(f"{seed} {trials[-1].outcome}: {trials[-1].detail}", flush=True)
    print(_counted(trials))
    return int(any(found.outcome == "broken" for found in trials))


if __name__ == "__main__":
    sys.exit(main())
