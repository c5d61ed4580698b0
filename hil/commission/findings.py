"""What is known about one inverter, and how sure a value must be to count."""

from __future__ import annotations

from dataclasses import dataclass, field

from hil.commission.fit import Estimate

GOOD, ROUGH = 0.1, 0.25
"""A doubt beyond the first share of a value gets a note. Beyond the second, the value is not identified."""
HELP = "A larger --step, steadier loads or a faster link would help"
_LEAST_DOUBT = 0.01
"""Of a gain or τ. It stands for what the scatter cannot show, such as the power between two readings."""


@dataclass
class Findings:
    """None stands for what could not be identified; `problems` says why."""

    name: str
    droop_p: Estimate | None = None
    droop_q: Estimate | None = None
    tau_s: Estimate | None = None
    delay_s: Estimate | None = None
    """The mean, on the slower channel."""
    longest_delay_s: float | None = None
    var_flipped: bool | None = None
    """Whether the device's var sign is the opposite of the bench's."""
    cycle_s: float = 0.0
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    direct: bool | None = None
    direct_assumed: bool = False
    """The link was too slow to show whether a set-point is filtered."""
    tau_unseen: bool = False
    """`tau_s` is then the range that the link leaves open, not a measurement."""
    internal_x_pu: Estimate | None = None
    other_reactance: bool = False
    """That rules out the bench's."""
    open_reactances: tuple[float, float] = (0.0, 0.0)
    """Those that the steps leave open, however rough that is."""
    reverts: bool | None = None
    """Whether the revert timer was seen to restore the safe set-point."""
    takes_vf: bool = False
    grain: tuple[float, float] = (0.0, 0.0)
    """The steps of its P and Q set-points, in per unit at the bench's droop gains."""

    def accept(self, key: str, estimate: Estimate, enough: float = 0.0, cure: str = HELP) -> Estimate | None:
        """A doubt of `enough` will do for any value."""
        value, doubt = estimate
        if not doubt <= max(ROUGH * value, enough):
            self.problems.append(
                f"{key} cannot be identified: the fit gives {value:.3g} ± {doubt:.2g}. {cure}"
            )
            return None
        if doubt > max(GOOD * value, enough):
            self.notes.append(f"{key} is known only to {doubt / value:.0%}. {cure}")
        return estimate if enough else Estimate(value, max(doubt, _LEAST_DOUBT * value))
