"""The statements of a MATPOWER case file: tables, and the assignments that convert their units.

Anything else is refused with its line. To pass over a statement could leave ohms read as per unit.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from hil.bench.network.expression import Expression, Value, Variables
from hil.bench.network.imported import NetworkFileError
from hil.files.limits import MOST_BUSES


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What each of MATPOWER's index functions returns, in order.
_INDICES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
_PIECE = re.compile(
    r"""(?P<skip>[%#].*|\.\.\..*\n?)|'[^'\n]*'|"[^"\n]*"|(?:[^%#'"\n;,.()\[\]{}]|\.(?!\.\.))++|.|\n"""
)
_HEADER = re.compile(r"function\s++\[?\s*+(\w+)\s*+\]?\s*=\s*[^\s(]+\s*(\(\s*\))?")
_NAMING = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(idx_bus|idx_brch|idx_gen)")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+(\([^=]*\))?\s*+=(?!=)(.*)", re.DOTALL)
_MOST_STATEMENTS = 2000
_MOST_LINES, _MOST_CHARACTERS = 100_000, 2_000_000
"""The second is without comments. A case at the limit of buses and branches has about a quarter of it."""
_TOO_LARGE = f"it is far larger than a case of {MOST_BUSES:,} buses, the limit. Cut out the microgrid's part"


def case_fields(text: str) -> dict[str, Value]:
    """The fields of the struct that the file's function returns."""
    if text.count("\n") > _MOST_LINES:
        raise NetworkFileError(_TOO_LARGE)
    variables = Variables()
    struct, ended = "mpc", False
    for count, (line, statement) in enumerate(_statements(text)):
        try:
            if count == _MOST_STATEMENTS:
                raise NetworkFileError(f"a case may have {_MOST_STATEMENTS} statements at the most")
            if count == 0 and (header := _HEADER.fullmatch(statement)):
                struct = header[1]
            elif statement in ("end", "endfunction", "return"):
                ended = True
            elif ended:
                raise NetworkFileError("it stands after the end of the function")
            else:
                _carry_out(statement, variables)
                if struct in variables:
                    raise NetworkFileError("it replaces the whole case")
        except NetworkFileError as error:
            shown = " ".join(statement[:200].split())[:60]
            raise NetworkFileError(
                f"line {line}: cannot read {shown!r}: {error}. "
                "Correct it, or load the case in MATPOWER and write it out with savecase"
            ) from None
    prefix = struct + "."
    return {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}


def _carry_out(statement: str, variables: Variables) -> None:
    if statement == "define_constants":
        for columns in _INDICES.values():
            variables.update({name: np.full((1, 1), float(number)) for name, number in columns.items()})
    elif naming := _NAMING.fullmatch(statement):
        names = naming[1].replace(",", " ").split()
        for name, number in zip(names, _INDICES[naming[2]].values(), strict=False):
            variables[name] = np.full((1, 1), float(number))
    elif assignment := _ASSIGNMENT.fullmatch(statement):
        name, subscripts, right = assignment.groups()
        value = Expression(right, variables).value()
        variables[name] = Expression(subscripts, variables).replaced(name, value) if subscripts else value
    else:
        raise NetworkFileError("only assignments to a case of format version 2 are understood")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    pieces: list[str] = []
    line, start, depth, characters = 1, 1, 0, 0
    for match in _PIECE.finditer(_without_block_comments(text) + "\n"):
        piece = " " if match["skip"] else match[0]
        if (characters := characters + len(piece)) > _MOST_CHARACTERS:
            raise NetworkFileError(_TOO_LARGE)
        if depth == 0 and piece in ("\n", ";", ","):
            if pieces:
                yield start, "".join(pieces).strip()
            pieces = []
        elif pieces or piece.strip():
            start = start if pieces else line
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            pieces.append(piece)
        line += match[0].endswith("\n")
    if pieces:
        raise NetworkFileError(
            f"line {start}: the brackets of this statement do not match. Is the file cut short?"
        )


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)
