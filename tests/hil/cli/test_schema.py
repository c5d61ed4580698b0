"""An independent validator reads the schemas as the readers read the declarations."""

import json
import tomllib

import pytest
from jsonschema import Draft7Validator

from hil import builtin
from hil.cli import main
from tests.benches import DELETE, write_bench
from tests.support import ROOT

FOLDERS = {
    "bench": builtin.BENCHES,
    "scenario": builtin.SCENARIOS,
    "map": ROOT / "examples/maps",
    "equipment": ROOT / "examples/equipment",
}


def validator(kind, capsys):
    assert main(["schema", kind]) == 0
    Draft7Validator.check_schema(schema := json.loads(capsys.readouterr().out))
    return Draft7Validator(schema)


@pytest.mark.parametrize("kind", FOLDERS)
def test_the_shipped_files_fit_their_schema(kind, capsys):
    schema, paths = validator(kind, capsys), list(FOLDERS[kind].glob("*.toml"))
    assert paths
    for path in paths:
        schema.validate(values := tomllib.loads(path.read_text(encoding="utf-8")))
        assert not schema.is_valid(values | {"stray": 1})


def test_a_schema_knows_types_ranges_and_spellings(tmp_path, capsys):
    schema = validator("bench", capsys)
    for edits in (
        {"inverter.0.tau_s": "1"},
        {"inverter.0.tau_s": 0},
        {"inverter.0.set_point": "fast"},
        {"inverter.0.rating_pu": DELETE},
        {"inverter.0.rating_kva": 100},
        {"limits.voltage_pu": [0.9]},
        {"limits.voltage_pu": [432, 528]},
        {"link": DELETE},
    ):
        assert not schema.is_valid(tomllib.loads(write_bench(tmp_path, edits).read_text())), edits
    edits = {"limits.voltage_pu": DELETE, "limits.voltage_v": [432, 528]}
    schema.validate(tomllib.loads(write_bench(tmp_path, edits).read_text()))


def test_what_init_writes_names_a_schema_that_it_fits(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    for name in ("bench.toml", "scenario.toml"):
        text = (tmp_path / name).read_text()
        schema = tmp_path / text.splitlines()[0].removeprefix("#:schema ")
        Draft7Validator(json.loads(schema.read_text())).validate(tomllib.loads(text))
        (tmp_path / name).unlink()
    assert main(["init", str(tmp_path)]) == 0
