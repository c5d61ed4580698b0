"""Runs the benchmarks, and prints one Markdown table. The exit status is 1 if a target is missed."""

from __future__ import annotations

import argparse
import os
import platform
import sys
import tempfile
from importlib import import_module

from hil.threads import prefer_one_thread

NAMES = (
    "filter_call",
    "agent_cycle",
    "real_clock",
    "live_page",
    "virtual_clock",
    "controller",
    "campaign",
    "assess",
    "site_bench",
    "population",
    "delivered",
    "grants",
    "synthesis",
    "size_limit",
    "start_up",
    "recording",
    "agent_loss",
)


def main() -> int:
    prefer_one_thread()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="shorter runs, which are not the stated method")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| What | Measured | Baseline | Target | Met |\n|---|---|---|---|---|", flush=True)
    met = True
    with tempfile.TemporaryDirectory() as cache:
        os.environ["DROOPGUARD_CACHE"] = cache
        for name in args.names or NAMES:
            for row in import_module(f"benchmarks.{name}").measure(args.quick):
                print(
                    f"| {' | '.join(cell or '-' for cell in row[:4])} | {'yes' if row.met else 'NO'} |",
                    flush=True,
                )
                met &= row.met
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
