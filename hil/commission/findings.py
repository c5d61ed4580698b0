"""What is known about one inverter, and how sure a value must be to count."""

from __future__ import annotations

from dataclasses import dataclass, field

from hil.commission.fit import Estimate
from hil.commission.recording import Axis, StepRecording
from hil.devices.device import DeviceInfo
from plant.network import Real

GOOD, ROUGH = 0.1, 0.25
"""An uncertainty over the first share of a value gets a note. Over the second, it is not identified."""
HELP = "A larger --step, steadier loads or a faster link would help"
_LEAST_UNCERTAINTY = 0.01
"""Of a gain or τ. It stands for what the scatter cannot show, such as the power between two readings."""


@dataclass
class InverterFindings:
    """None stands for what could not be identified; `problems` says why."""

    name: str
    droop_p: Estimate | None = None
    droop_q: Estimate | None = None
    tau_s: Estimate | None = None
    delay_s: Estimate | None = None
    """The mean, on the slower channel."""
    longest_delay_s: float | None = None
    refresh_s: float = 0.0
    """How long its registers stand still between two measurements."""
    var_flipped: bool | None = None
    """Whether the device's var sign is the opposite of the bench's."""
    cycle_s: float = 0.0
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    direct: bool | None = None
    direct_assumed: bool = False
    """The link was too slow to show whether a set-point is filtered."""
    tau_unseen: bool = False
    """`tau_s` is then the range that the link leaves open, if that has an end, and no measurement."""
    internal_x_pu: Estimate | None = None
    other_reactance: bool = False
    """`internal_x_pu` rules out the bench's value."""
    open_reactances: tuple[float, float] = (0.0, 0.0)
    """The range of internal reactance that fits the steps, however wide it is."""
    voltage_loop: bool | None = None
    """Whether the steps showed a terminal-voltage loop, or ruled one out."""
    fitted_with_loop: bool = False
    """The values of the Q channel come from a fit with a loop."""
    loop_ki: Estimate | None = None
    reverts: bool | None = None
    """Whether the revert timer was seen to restore the safe set-point."""
    takes_vf: bool = False
    set_point_steps: tuple[float, float] = (0.0, 0.0)
    """The steps of its P and Q set-points, in per unit at the bench's droop gains."""
    device: DeviceInfo | None = None
    recordings: dict[Axis, StepRecording] = field(default_factory=dict)
    modelled: dict[Axis, Real] = field(default_factory=dict)
    """What the fitted law gives for each reading of frequency or voltage in `recordings`."""

    def accept(self, key: str, estimate: Estimate, enough: float = 0.0, cure: str = HELP) -> Estimate | None:
        """An uncertainty of `enough` will do for any value."""
        value, uncertainty = estimate
        if not uncertainty <= max(ROUGH * value, enough):
            self.problems.append(
                f"{key} cannot be identified: the fit gives {value:.3g} ± {uncertainty:.2g}. {cure}"
            )
            return None
        if uncertainty > max(GOOD * value, enough):
            self.notes.append(f"{key} is known only to {uncertainty / value:.0%}. {cure}")
        return estimate if enough else Estimate(value, max(uncertainty, _LEAST_UNCERTAINTY * value))
