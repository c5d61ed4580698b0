"""Commissioning's results, as text and as JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hil.bench.bench import Bench, droop_scales
from hil.commission.advice import (
    PARAMETERS,
    TOLERANCES,
    Corrections,
    agreement,
    corrections,
    is_delay_too_long,
    set_point_word,
)
from hil.commission.findings import InverterFindings
from hil.commission.fit import Estimate
from hil.commission.key_units import KeyUnit, key_units
from hil.commission.reach import Reach, reach_by_change, reach_of
from plant.grid import Inverter
from plant.units.regfm import voltage_loop_of
from synthesis.find import Certified
from synthesis.work import Work

FORMAT = 1
_UNCLEAR = "unclear, so the bench's stands: repeat with a larger --step"
_KEPT = "not measured: the link is too slow, so the bench's stands"


class TableRow(NamedTuple):
    key: str
    bench: str
    measured: str
    remark: str


@dataclass(frozen=True)
class Report:
    bench: Bench
    found: Sequence[InverterFindings]
    changes: Corrections
    support: Certified | str
    """The certificate for the corrected bench, or why there is none."""
    reach: Sequence[Reach] = ()
    """Before the changes, and after each."""
    cautious: tuple[Corrections, Reach] | None = None
    """Other changes, for a user who trusts only what was measured."""

    def to_json(self) -> dict[str, Any]:
        support = self.support
        return {
            "format": FORMAT,
            "bench": self.bench.name,
            "emulated": not self.bench.hardware,
            "inverters": {each.name: self._entry(each) for each in self.found},
            "unmeasured": self._unmeasured(),
            "corrections": self.changes.toml(),
            "filter": None if isinstance(support, str) else support.certificate.filter,
            "filter_reason": support if isinstance(support, str) else support.reason,
            "reach": [self._reach_entry(each) for each in self.reach],
            "cautious": self.cautious
            and {"corrections": self.cautious[0].toml(), **self._reach_entry(self.cautious[1])},
            "if_tau_is_as_stated": None,  # A released key. `corrections` itself keeps a τ that does not show.
        }

    def lines(self) -> Iterator[str]:
        if not self.bench.hardware:
            yield "The bench names no hardware, so these are its emulated inverters.\n"
        yield f"{self.bench.describe_droops()} So says the bench file.\n"
        for each in self.found:
            yield from self._inverter_lines(each)
        if unmeasured := self._unmeasured():
            yield f"Not measured, and taken as the bench states them: {', '.join(unmeasured)}\n"
        if toml := self.changes.toml():
            yield f"Set these keys in the matching tables of {self.bench.path}:\n\n{toml}"
            if any("internal_x_pu" in keys for keys in self.changes.inverters.values()):
                yield "The coupling is not measured. It must hold only what lies between terminal and bus.\n"
        elif self.found:
            yield "Nothing that was identified contradicts the bench.\n"
        if self.reach:
            yield "Reach, as the widths of all inverters' boxes added up. Each row includes those above it:"
            width = max(len(each.change) for each in self.reach)
            yield from (f"  {each.change:<{width}}  {self._reach_words(each)}" for each in self.reach)
            yield ""
        if self.cautious:
            yield (
                "Values that are neither confirmed nor differ are kept, so their tolerances rest on the "
                "data sheet. Tolerances that cover every measured interval would give "
                f"{self._reach_words(self.cautious[1])}. If you do not trust the data sheet, --json and "
                "--out have those keys.\n"
            )
        if isinstance(self.support, str):
            yield f"No filter is recommended: {self.support}"
            return
        yield f"Recommended filter: {self.support.certificate.filter}"
        yield f"Why: {self.support.reason}"
        claims = self.support.proof.claims
        for title, sentences in (
            ("With these values it proves", claims.proven),
            ("It assumes", claims.assumes),
        ):
            yield f"{title}:"
            yield from (f"  - {sentence}" for sentence in sentences)

    def table(self, found: InverterFindings) -> Iterator[TableRow]:
        """In the bench's own keys and units."""
        changed = self.changes.inverters.get(found.name, {})
        units, percent = key_units(self.bench, found.name), self._percent(found.name)

        def row(key: str, stated: object, text: object, remark: str = "") -> TableRow:
            remark = remark or ("differs" if key in changed else "")
            return TableRow(
                units.get(key, KeyUnit(key)).key, str(stated), str(text or "not identified"), remark
            )

        law = None if found.direct is None else set_point_word(found.direct)
        stated_law = set_point_word(self._unit(found.name).direct)
        if not found.direct_assumed:
            yield row("set_point", stated_law, law)
        elif "set_point" in changed:
            yield row("set_point", stated_law, f"{law} (assumed)")
        else:
            yield row("set_point", stated_law, "does not show", _KEPT)
        for key, stated in self._stated(found.name).items():
            measured: Estimate | None = getattr(found, key)
            scale, remark = units.get(key, KeyUnit(key)).scale, self._agreement_words(found, key)
            text = measured and f"{measured.value * scale:.4g} ± {measured.uncertainty * scale:.2g}"
            if measured and key not in units and (share := percent.get(f"{key}_percent")):
                remark = f"{measured.value * share:.3g}%; {remark}"
            if key == "tau_s" and found.tau_unseen:
                text = f"under {measured.value + measured.uncertainty:.2g}" if measured else "does not show"
            if key == "delay_s" and measured is not None and found.longest_delay_s is not None:
                late = is_delay_too_long(found, stated)
                remark = f"{'too long; ' if late else ''}slowest step {found.longest_delay_s:.4g}"
            yield row(key, f"{stated * scale:.4g}", text, remark)
        yield row("voltage_loop", *self._loop_words(found))
        yield row("var_sign", self.bench.devices[found.name].var_sign, self._var_sign(found))
        timer = {True: "reverts", False: "DOES NOT REVERT", None: "not seen to revert"}[found.reverts]
        yield row("revert_s", f"{self.bench.problem.link.revert:g}", timer)

    def _loop_words(self, found: InverterFindings) -> tuple[str, str, str]:
        """The bench's, what was measured, and a remark."""
        loop, ki = voltage_loop_of(self._unit(found.name)), found.loop_ki
        stated = f"ki {loop.ki:g}" if loop else "none"
        if found.voltage_loop is None:
            return stated, "does not show", "the bench's stands"
        if not found.voltage_loop:
            return stated, "none", ""
        measured = f"ki {ki.value:.3g} ± {ki.uncertainty:.2g}" if ki else "has one"
        return stated, measured, "" if loop else "differs"

    def _agreement_words(self, found: InverterFindings, key: str) -> str:
        result = agreement(self.bench.problem, found, key) if key in TOLERANCES else None
        return {"not measured": _KEPT, "unclear": _UNCLEAR}.get(result or "", result or "")

    def _reach_entry(self, reach: Reach) -> dict[str, Any]:
        return {
            "change": reach.change,
            "filter": reach.filter,
            "p_kw": reach.p_kw,
            "q_kvar": reach.q_kvar,
            "words": self._reach_words(reach),
        }

    def _reach_words(self, reach: Reach) -> str:
        if reach.filter is None:
            return "no filter"
        words, before = f"{reach.p_kw:.4g} kW and {reach.q_kvar:.4g} kvar under {reach.filter}", self.reach[0]
        if reach is before or not (before.p_kw and before.q_kvar):
            return words
        shares = f"{reach.p_kw / before.p_kw:.0%} and {reach.q_kvar / before.q_kvar:.0%}"
        return f"{words} ({shares} of the bench as it stands)"

    def _unmeasured(self) -> list[str]:
        measured = {each.name for each in self.found}
        return [name for name in self.bench.devices if name not in measured]

    def _stated(self, name: str) -> dict[str, float]:
        stated = {key: getattr(self._unit(name), field) for key, field in PARAMETERS.items()}
        return stated | {"delay_s": self.bench.problem.link.delay}

    def _unit(self, name: str) -> Inverter:
        grid = self.bench.problem.grid
        return grid.inverters[grid.index(name)]

    def _percent(self, name: str) -> dict[str, float]:
        return droop_scales(self._unit(name).rating, self.bench.base.frequency_hz)

    def _var_sign(self, found: InverterFindings) -> int | None:
        stated = self.bench.devices[found.name].var_sign
        return None if found.var_flipped is None else -stated if found.var_flipped else stated

    def _entry(self, found: InverterFindings) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        for key, stated in self._stated(found.name).items():
            value, uncertainty = getattr(found, key) or (None, None)
            entry[key] = {"bench": stated, "measured": value, "uncertainty": uncertainty}
        for key, scale in self._percent(found.name).items():
            per_unit = entry[key.removesuffix("_percent")]
            entry[key] = {part: value and value * scale for part, value in per_unit.items()}
        for key in TOLERANCES:
            entry[key]["agreement"] = agreement(self.bench.problem, found, key)
        entry["var_sign"] = {
            "bench": self.bench.devices[found.name].var_sign,
            "measured": self._var_sign(found),
        }
        entry["tau_s"]["too_short_to_show"] = found.tau_unseen
        entry["set_point"] = {
            "bench": set_point_word(self._unit(found.name).direct),
            "measured": None if found.direct is None else set_point_word(found.direct),
            "assumed": found.direct_assumed,
        }
        loop, (ki, ki_uncertainty) = voltage_loop_of(self._unit(found.name)), found.loop_ki or (None, None)
        entry["voltage_loop"] = {
            "bench": loop is not None,
            "measured": found.voltage_loop,
            "ki": {"bench": loop and loop.ki, "measured": ki, "uncertainty": ki_uncertainty},
        }
        return entry | {
            "reverts": found.reverts,
            "longest_delay_s": found.longest_delay_s,
            "cycle_s": found.cycle_s,
            "problems": found.problems,
            "notes": found.notes,
        }

    def _inverter_lines(self, found: InverterFindings) -> Iterator[str]:
        yield f"{found.name:<21} {'bench':<11}measured (95% interval)"
        for row in self.table(found):
            yield f"  {row.key:<20}{row.bench:<11}{row.measured:<21}{row.remark}".rstrip()
        if self.bench.hardware:
            yield f"  one read and one write take {found.cycle_s * 1e3:.1f} ms"
        yield from (f"  note: {note}" for note in found.notes)
        yield from (f"  problem: {problem}" for problem in found.problems)
        yield ""


def with_reach(bench: Bench, found: Sequence[InverterFindings], work: Work) -> Report:
    """Seeks a certificate for the bench as it stands, after each correction, and for the cautious ones."""
    changes, cautious = corrections(bench, found), corrections(bench, found, cautious=True)
    reach, other = reach_by_change(bench, changes, work), None
    if cautious != changes and reach[-1].filter:
        other = cautious, reach_of(bench, cautious.applied(bench.problem), "with the cautious keys", work)
    return Report(bench, found, changes, reach[-1].support, reach, other)
