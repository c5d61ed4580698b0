"""`droopguard verify`: proves a certificate again, or a whole run, with no solver."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from hil.cli import options
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.bench.bench import Bench
    from synthesis.find import Certified


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bench", metavar="BENCH", type=Path, help="the bench file; or a run's folder, alone")
    parser.add_argument(
        "certificate", metavar="FILE", type=Path, nargs="?", help="the certificate, or a run's folder"
    )


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.obtain import read_certificate, verify
    from hil.telemetry.folder import RunFolder

    path, folder = args.certificate or args.bench, None
    if path.is_dir():
        if RunFolder(path).manifest["filter"] == "off":
            raise InputError(f"{path} ran with --filter off, so there is nothing to prove")
        path, folder = path / "certificate.json", path
    elif args.certificate is None:
        raise InputError(f"{path} is not a run's folder. Give a bench and its certificate, or a run's folder")
    bench = options.read_bench(args.bench if args.certificate else args.bench / "bench.toml")
    certificate = read_certificate(path)
    certified = verify(bench, certificate, path)
    run = _prove_run(bench, certified, folder) if folder else None
    print(f"{path} {certified.kind.evidence.passed.format(certificate.filter)} for {bench.name}.")
    if run:
        print(textwrap.fill(run, 110))
    print_claims(bench, certified)
    if certificate.claims != certified.proof.claims:
        options.tell(
            "warning", ["the file's own sentences differ from these. Only these come from the checker."]
        )
    return 0


def _prove_run(bench: Bench, certified: Certified, folder: Path) -> str:
    from hil.allocator.audit import audit
    from hil.telemetry.folder import RunFolder

    run, found = RunFolder(folder), audit(bench.problem, certified.certificate, folder)
    kind, evidence, words = certified.kind, certified.kind.evidence, "The record is whole. "
    also = ", to the rate and to the waits" if kind.has_ramp else ""
    if kind.grant_judge:
        words += (
            f"Every grant of the run is {evidence.adjective} ({found.grants} grants, {found.sets} sets of "
            f"boxes), and all {found.set_points} recorded set-points kept to them{also}."
        )
    elif found.without_certificate:
        pace = ", to the fastest ramp that the bench allows" if kind.has_ramp else ""
        words += (
            f"{found.set_points - found.without_certificate} set-points kept to the boxes{also}. The other "
            f"{found.without_certificate} followed a switching to a certificate that the folder does not "
            f"hold. They kept to the set-point range{pace} and to the bounds in their rows."
        )
    elif kind.has_boxes:
        words += f"All {found.set_points} recorded set-points kept to the boxes{also}."
    else:
        words += (
            f"All {found.set_points} recorded set-points kept to the set-point range and to the bounds in "
            "their rows. This filter's bounds follow its measurements, and were not computed again."
        )
    if found.topologies > 1:
        words += " The topology changed, and the switching itself is not proven."
    if left := sorted({event.cause for event in run.events() if event.kind == "assumption"}):
        words += (
            f" But it left what {evidence.noun} assumes ({', '.join(left)}), so the limits were not assured."
        )
    if broken := sorted({event.cause for event in run.events() if event.kind == "violation"}):
        words += f" The run broke limits ({', '.join(broken)}); its report shows where."
    if len(names := run.manifest["inverters"]) < len(bench.devices):
        words += f" This folder holds only {', '.join(names)}: verify the other agents' folders too."
    return words


def print_claims(bench: Bench, certified: Certified) -> None:
    from hil.certificates.permission import stability_warnings, timing_warnings

    claims = certified.proof.claims
    print(textwrap.fill(bench.describe_droops(), 110))
    for title, sentences in (
        ("Proven", claims.proven),
        ("Not proven", claims.guarded),
        ("Assumed", claims.assumes),
    ):
        if sentences:
            print(f"{title}:")
        for sentence in sentences:
            print(textwrap.fill(sentence, 110, initial_indent="  - ", subsequent_indent="    "))
    formed = any(unit.connected and unit.forms_grid for unit in bench.problem.grid.inverters)
    if formed and not bench.problem.static_lines:
        print("Computed, not proven: with the inductors' own dynamics, the bench is stable at rest.")
    if certified.kind.has_boxes:
        print_reach(bench, certified)
    options.tell("warning", [*stability_warnings(bench), *timing_warnings(bench, certified, armed=False)])


def print_reach(bench: Bench, certified: Certified) -> None:
    kind = certified.kind
    print("Reach that comes first, whatever the others are commanded:" if kind.grant_judge else "Reach:")
    entries = []
    for unit in bench.problem.grid.inverters:
        if unit.connected:
            entries.append(entry := certified.certificate.data["inverters"][unit.name])
            kilo = bench.devices[unit.name].base.power_va / 1000
            p, q = (" to ".join(f"{end * kilo:.4g}" for end in entry[key]) for key in "pq")
            pace = ""
            if kind.has_ramp:
                step, rate = entry["step"] * kilo, entry["rate"] * kilo
                pace = f"; steps of {step:.4g} at once, then {rate:.4g} kW or kvar a second"
            print(f"  - {unit.name}: {p} kW and {q} kvar{pace}")
    if kind.has_ramp and not kind.grant_judge and all(x["p"][1] - x["p"][0] < x["step"] for x in entries):
        advice = "Narrower load ranges, a lower tolerance.tau or more damping leave more"
        options.tell("warning", [f"no inverter has room for one step in P. {advice}; or try --filter box."])
