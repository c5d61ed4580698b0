"""`droopguard schema`: prints the JSON Schema of a kind of file."""

from __future__ import annotations

import argparse

from hil.bench.keys import BenchKeys
from hil.devices.maps.keys import MapKeys
from hil.equipment.read_map import EquipmentKeys
from hil.files.keys import Keys
from hil.files.schema import schema_text
from hil.scenario.keys import ScenarioKeys

KINDS: dict[str, type[Keys]] = {
    "bench": BenchKeys,
    "scenario": ScenarioKeys,
    "map": MapKeys,
    "equipment": EquipmentKeys,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=KINDS, help="the kind of file")


def execute(args: argparse.Namespace) -> int:
    print(schema_text(KINDS[args.kind], args.kind), end="")
    return 0
