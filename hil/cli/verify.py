"""`droopguard verify`: proves a certificate again, with no solver."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from hil.cli import options

if TYPE_CHECKING:
    from hil.bench.bench import Bench
    from synthesis.find import Certified


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument("certificate", metavar="FILE", type=Path, help="the certificate")


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.obtain import read_certificate, verify

    bench = options.read_bench(args.bench)
    certificate = read_certificate(args.certificate)
    certified = verify(bench, certificate, args.certificate)
    print(f"{args.certificate} is a true {certificate.filter} certificate for {bench.name}.")
    print_claims(bench, certified)
    if certificate.claims != certified.proof.claims:
        options.tell(
            "warning", ["the file's own sentences differ from these. Only these come from the checker."]
        )
    return 0


def print_claims(bench: Bench, certified: Certified) -> None:
    from hil.certificates.permission import timing_warnings

    claims = certified.proof.claims
    for title, sentences in (
        ("Proven", claims.proven),
        ("Not proven", claims.guarded),
        ("Assumed", claims.assumes),
    ):
        if sentences:
            print(f"{title}:")
        for sentence in sentences:
            print(textwrap.fill(sentence, 110, initial_indent="  - ", subsequent_indent="    "))
    if certified.certificate.filter in ("ramp", "box"):
        print_reach(bench, certified)
    options.tell("warning", timing_warnings(bench, certified, armed=False))


def print_reach(bench: Bench, certified: Certified) -> None:
    print("Reach:")
    entries = []
    for unit in bench.problem.grid.inverters:
        if unit.connected:
            entries.append(entry := certified.certificate.data["inverters"][unit.name])
            kilo = bench.devices[unit.name].base.power_va / 1000
            p, q = (" to ".join(f"{end * kilo:.4g}" for end in entry[key]) for key in "pq")
            pace = ""
            if certified.certificate.filter == "ramp":
                step, rate = entry["step"] * kilo, entry["rate"] * kilo
                pace = f"; steps of {step:.4g} at once, then {rate:.4g} kW or kvar a second"
            print(f"  - {unit.name}: {p} kW and {q} kvar{pace}")
    if certified.certificate.filter == "ramp" and all(x["p"][1] - x["p"][0] < x["step"] for x in entries):
        advice = "Narrower load ranges, a lower tolerance.tau or more damping leave more"
        options.tell("warning", [f"no inverter has room for one step in P. {advice}; or try --filter box."])
