"""The `droopguard` command. Each subcommand is a module with `configure(parser)` and `execute(args)`.

Only the module of the chosen subcommand is imported, which keeps start-up short.
"""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from hil.errors import BenchFailure, Disproved, InputError
from hil.threads import prefer_one_thread

COMMANDS = {
    "demo": "run the built-in bench without and with the filter",
    "init": "write a starter bench and scenario",
    "schema": "print the JSON Schema of a bench, a scenario or a map",
    "run": "run one scenario on a bench, and give a verdict",
    "assess": "judge your controller over a suite of scenarios, with and without the filter",
    "campaign": "run many hostile scenarios on a bench",
    "synth": "find and check a certificate",
    "verify": "check a certificate, or a whole run, with no solver",
    "advise": "say why a command was cut or a bench refused, and what would help",
    "probe": "read a device; never writes",
    "commission": "measure each inverter's delay, droop gains and time constant",
    "report": "redraw a run's report, or compare several runs",
    "replay": "feed a recorded run or a CSV log to a filter",
    "export": "write a run in a format that other tools read",
    "upload": "send a run folder to InfluxDB",
    "emulate": "serve a bench's emulated inverters over Modbus",
    "agent": "guard one inverter",
    "coordinator": "play a scenario's commands over MQTT",
    "allocator": "share the room among agents that run apart, under pooled or screened",
    "gateway": "show the guarded inverters as SunSpec devices, for a Modbus coordinator",
    "watch": "serve the live page for agents that run apart",
    "stop": "latch or clear the emergency stop",
    "paper": "redraw the plots of Kundu and Kalsi's paper",
}
_CLOSED_PIPE = 141
_STATUS = """exit status: 0 passed; 1 a limit or an expectation was broken, or a certificate is false;
2 bad input, or no certificate exists; 3 the bench itself failed, so there is no verdict"""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("droopguard", import_module("importlib.metadata").version("droopguard"))
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    prefer_one_thread()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A Windows code page lacks letters such as τ.
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="droopguard",
        description="A testbed for safety filters on grid-forming inverters.",
        epilog=_STATUS,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if words[:1] == [name]:
            import_module(f"hil.cli.{name}").configure(command)
    args = parser.parse_args(words)
    try:
        status: int = import_module(f"hil.cli.{args.command}").execute(args)
    except Disproved as error:
        return _fail(error, 1)
    except InputError as error:
        return _fail(error, 2)
    except BenchFailure as error:
        return _fail(error, 3)
    except BrokenPipeError:
        # Its reader has gone, as after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        return _fail("interrupted, so there is no verdict", 3)
    return status


def _fail(cause: object, status: int) -> int:
    print(f"droopguard: {cause}", file=sys.stderr)
    return status
