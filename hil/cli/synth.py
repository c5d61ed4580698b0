"""`droopguard synth`: finds a certificate, has it proven, and writes it."""

from __future__ import annotations

import argparse
from pathlib import Path

from hil.cli import options
from hil.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="where the certificate goes (JSON)"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--filter", choices=options.filters(), default="auto", help="default: auto")
    source.add_argument(
        "--from",
        dest="old",
        metavar="FILE",
        type=Path,
        help="keep what still holds of this earlier certificate",
    )
    parser.add_argument("--scheduler", metavar="URL", help="a Dask scheduler (default: this machine's cores)")


def execute(args: argparse.Namespace) -> int:
    from hil.certificates.obtain import obtain_filter, read_certificate
    from hil.cli.verify import print_claims
    from hil.files.output import write_file
    from synthesis.problem import NoCertificate

    bench = options.read_bench(args.bench)
    if args.out.exists() and (args.out.is_dir() or args.out.stat().st_size):
        try:
            read_certificate(args.out)
        except InputError:
            raise InputError(
                f"{args.out} exists and is not a certificate. Name another file with --out."
            ) from None
    with options.synthesis_work(args.scheduler) as work:
        if args.old is None:
            certified = obtain_filter(bench, args.filter, work)
            summary = f"Filter: {certified.certificate.filter}, since {certified.reason.rstrip('.')}."
        else:
            from synthesis.replug import recertify

            try:
                certified, kept, found = recertify(bench.problem, read_certificate(args.old), work)
            except NoCertificate as error:
                raise InputError(f"{bench.path}: no certificate was found: {error}") from None
            summary = f"Still hold: {', '.join(kept) or 'none'}. Found again: {', '.join(found) or 'none'}."
    write_file(args.out, certified.certificate.to_json())
    print(summary)
    options.tell("note", (f"{name} has no certificate: {why}" for name, why in certified.refusals))
    print_claims(bench, certified)
    print(f"Certificate: {args.out}")
    return 0
