"""The JSON Schema of a kind of file, for editors. It leaves out the rules that join several keys."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import msgspec

from hil.files.keys import Declared, Keys, Pair, declared


def schema_text(top: type[Keys], kind: str) -> str:
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": f"A droopguard {kind}"}
    return json.dumps(head | _table(top), indent=1) + "\n"


def _table(table: type[Keys], only: tuple[str, ...] = ()) -> dict[str, Any]:
    known = declared(table, only)
    rules = [
        {"oneOf": [{"required": [key]} for key in each.spellings]}
        for key, each in known.items()
        if each.required and each.key.units and key == each.spellings[0]
    ]
    return {
        "type": "object",
        "properties": {key: _value(key, each) for key, each in known.items()},
        "required": [key for key, each in known.items() if each.required and not each.key.units],
        "additionalProperties": False,
    } | ({"allOf": rules} if rules else {})


def _value(name: str, each: Declared) -> dict[str, Any]:
    key, first = each.key, name == each.spellings[0]
    schema: dict[str, Any]
    item: dict[str, Any]
    if each.table:
        item = _table(each.table, key.only)
        schema = item if each.kind is each.table else {"type": "array", "items": item, "maxItems": key.most}
        if key.choices:
            item = {"type": "string"}
            schema = {"anyOf": [item, schema]}
    elif each.kind in (Pair, float | Pair):  # msgspec would describe it in a later draft than editors know.
        schema = {"type": "array", "items": (item := {"type": "number"}), "minItems": 2, "maxItems": 2}
        schema = schema if each.kind == Pair else {"anyOf": [item, schema]}
    elif each.kind == dict[str, str]:
        schema = item = {"type": "object", "additionalProperties": {"type": ["string", "object"]}}
    else:
        schema = msgspec.json.schema(str if each.kind is Path else each.kind)
        item = schema.get("items", schema)
    bounds = {"exclusiveMinimum": key.above, "minimum": key.least, "maximum": key.most}
    item |= {word: x for word, x in bounds.items() if x is not None and not each.table and (first or x == 0)}
    item |= {"enum": list(each.choices)} if each.choices else {}
    if first and isinstance(each.default, int | float | str):
        schema["default"] = each.default
    others = " or ".join(other for other in each.spellings if other != name)
    schema["description"] = key.meaning + (f". Or give {others}" if others else "") or None
    return {word: value for word, value in schema.items() if value is not None}
