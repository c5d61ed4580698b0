"""Commissioning's results, as text and as JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hil.bench.bench import Bench, droop_scales
from hil.commission.advice import PARAMETERS, Corrections, set_point_word
from hil.commission.findings import Findings
from hil.commission.fit import Estimate
from hil.commission.spelling import Spelling, spellings
from plant.grid import Inverter
from synthesis.find import Certified

FORMAT = 1


@dataclass(frozen=True)
class Report:
    bench: Bench
    found: Sequence[Findings]
    changes: Corrections
    support: Certified | str
    """The certificate for the corrected bench, or why there is none."""
    if_stated: tuple[Corrections, Certified] | None = None
    """A better filter, for which τ has to be taken from the bench."""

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
            "if_tau_is_as_stated": self.if_stated
            and {"corrections": self.if_stated[0].toml(), "filter": self.if_stated[1].certificate.filter},
        }

    def lines(self) -> Iterator[str]:
        if not self.bench.hardware:
            yield "The bench names no hardware, so these are its emulated inverters.\n"
        yield f"{self.bench.describe_droops()} So says the bench file.\n"
        for each in self.found:
            yield from self._table(each)
        if unmeasured := self._unmeasured():
            yield f"Not measured, and taken as the bench states them: {', '.join(unmeasured)}\n"
        if toml := self.changes.toml():
            yield f"Set these keys in the matching tables of {self.bench.path}:\n\n{toml}"
            if any("internal_x_pu" in keys for keys in self.changes.inverters.values()):
                yield "The coupling is not measured. It must hold only what lies between terminal and bus.\n"
        elif self.found:
            yield "Nothing that was identified contradicts the bench.\n"
        if self.if_stated:
            changes, better = self.if_stated
            yield (
                "The link cannot confirm tau_s, and the range that it leaves open costs a filter. If each "
                f"inverter's own setting is the bench's tau_s, {better.certificate.filter} can be certified"
                + (
                    f", with these keys in place of those above:\n\n{toml}"
                    if (toml := changes.toml())
                    else ".\n"
                )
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

    def _var_sign(self, found: Findings) -> int | None:
        stated = self.bench.devices[found.name].var_sign
        return None if found.var_flipped is None else -stated if found.var_flipped else stated

    def _entry(self, found: Findings) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        for key, stated in self._stated(found.name).items():
            value, doubt = getattr(found, key) or (None, None)
            entry[key] = {"bench": stated, "measured": value, "uncertainty": doubt}
        for key, scale in self._percent(found.name).items():
            per_unit = entry[key.removesuffix("_percent")]
            entry[key] = {part: value and value * scale for part, value in per_unit.items()}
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
        return entry | {
            "reverts": found.reverts,
            "longest_delay_s": found.longest_delay_s,
            "cycle_s": found.cycle_s,
            "problems": found.problems,
            "notes": found.notes,
        }

    def _table(self, found: Findings) -> Iterator[str]:
        changed = self.changes.inverters.get(found.name, {})
        units, percent = spellings(self.bench, found.name), self._percent(found.name)

        def row(key: str, stated: object, text: object, remark: str = "") -> str:
            remark = remark or ("differs" if key in changed else "")
            label = units.get(key, Spelling(key)).key
            return f"  {label:<20}{stated!s:<11}{text or 'not identified'!s:<21}{remark}".rstrip()

        yield f"{found.name:<21} {'bench':<11}measured (95% interval)"
        law = None if found.direct is None else set_point_word(found.direct)
        stated_law = set_point_word(self._unit(found.name).direct)
        yield row("set_point", stated_law, f"{law} (assumed)" if found.direct_assumed else law)
        for key, stated in self._stated(found.name).items():
            measured: Estimate | None = getattr(found, key)
            scale = units.get(key, Spelling(key)).scale
            text, remark = measured and f"{measured.value * scale:.4g} ± {measured.doubt * scale:.2g}", ""
            if measured and key not in units and (share := percent.get(f"{key}_percent")):
                remark = f"{measured.value * share:.3g}%{'; differs' * (key in changed)}"
            if key == "tau_s" and measured is not None and found.tau_unseen:
                text = f"under {measured.value + measured.doubt:.2g}"
            if key == "delay_s" and measured is not None and found.longest_delay_s is not None:
                late = found.longest_delay_s - measured.doubt > stated
                remark = f"{'too long; ' if late else ''}slowest step {found.longest_delay_s:.4g}"
            yield row(key, f"{stated * scale:.4g}", text, remark)
        yield row("var_sign", self.bench.devices[found.name].var_sign, self._var_sign(found))
        timer = {True: "reverts", False: "DOES NOT REVERT", None: "not seen to revert"}[found.reverts]
        yield row("revert_s", f"{self.bench.problem.link.revert:g}", timer)
        if self.bench.hardware:
            yield f"  one read and one write take {found.cycle_s * 1e3:.1f} ms"
        yield from (f"  note: {note}" for note in found.notes)
        yield from (f"  problem: {problem}" for problem in found.problems)
        yield ""
