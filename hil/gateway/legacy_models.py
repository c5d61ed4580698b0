"""Models 101 or 103, 120 and 123, for masters that do not know the 700 series.

They show the same values as models 701 and 702.
"""

from __future__ import annotations

from hil.devices.registers import Register
from hil.devices.sunspec.models import Model, points
from hil.emulator.control_registers import ControlRegisters
from hil.emulator.sunspec_image import PERCENT_EXPONENT, SunSpecImage

_FROM_701 = {
    "A": "A",
    "AphA": "AL1",
    "AphB": "AL2",
    "AphC": "AL3",
    "A_SF": "A_SF",
    "PPVphAB": "VL1L2",
    "PPVphBC": "VL2L3",
    "PPVphCA": "VL3L1",
    "PhVphA": "VL1",
    "PhVphB": "VL2",
    "PhVphC": "VL3",
    "V_SF": "V_SF",
    "W": "W",
    "W_SF": "W_SF",
    "VA": "VA",
    "VA_SF": "VA_SF",
    "VAr": "Var",
    "VAr_SF": "Var_SF",
    "PF": "PF",
}
_HZ_EXPONENT = -2
_PF_EXPONENT = -1
"""Model 701 has a power factor in thousandths, and these models have it in percent."""
_SWITCH = frozenset({0, 1})


class LegacyModels:
    def __init__(self, image: SunSpecImage, phases: int) -> None:
        self._image, self._bank = image, image.bank
        self._inverter = inverter = image.append(103 if phases == 3 else 101)
        image.append(120)
        image.append(123)
        source = image.models[701]
        self._copied = [(inverter.register(own), source.register(other)) for own, other in _FROM_701.items()]
        self._hertz = inverter.register("Hz"), source.register("Hz")
        self._hertz_per_count = 10.0 ** self._count(701, "Hz_SF")
        self._running = source.register("St")
        self._state, self._connected = inverter.register("St"), image.models[123].register("Conn")
        self.start = inverter.address
        # An energy counter that is not implemented reads 0.
        image.put(inverter.id, Hz_SF=_HZ_EXPONENT, PF_SF=_PF_EXPONENT, WH=0, WH_SF=0, Evt1=0, Evt2=0)
        self._show_ratings()

    def show(self, now: float, throttled: bool) -> None:
        bank = self._bank
        self._image.show_measurements(now)
        for own, other in self._copied:
            self._show(own, None if (count := bank.get(other)) in other.missing else count)
        own, other = self._hertz
        hertz = None if (count := bank.get(other)) in other.missing else count * self._hertz_per_count
        self._show(own, None if hertz is None else own.with_exponent(_HZ_EXPONENT).saturated(hertz))
        running = bank.get(self._running)
        state = "OFF" if not running else "THROTTLED" if throttled else "MPPT"
        bank.put(self._state, self._inverter.symbol("St", state))
        bank.put(self._connected, running)

    def _show(self, register: Register, count: float | None) -> None:
        self._bank.put(register, min(register.missing) if count is None else count)

    def _count(self, model: int, name: str) -> int:
        return int(self._bank.get(self._image.models[model].register(name)))

    def _show_ratings(self) -> None:
        rating, exponent = self._count(702, "WMaxRtg"), self._count(702, "W_SF")
        var = round(rating / 10)  # Its registers are signed, so the same count might not fit.
        self._image.put(
            120,
            DERTyp=points(120)["DERTyp"].symbols["PV_STOR"],
            WRtg=rating,
            WRtg_SF=exponent,
            VARtg=rating,
            VARtg_SF=exponent,
            VArRtgQ1=var,
            VArRtgQ2=var,
            VArRtgQ3=-var,
            VArRtgQ4=-var,
            VArRtg_SF=exponent + 1,
            ARtg=self._count(702, "AMaxRtg"),
            ARtg_SF=self._count(702, "A_SF"),
        )


def cap_registers(image: SunSpecImage, rating_va: float) -> list[ControlRegisters]:
    """Makes `WMaxLimPct` writable in model 123 and in model 704, where evcc looks first."""

    def percent(model: Model, name: str) -> Register:
        return model.register(name).with_exponent(PERCENT_EXPONENT).times(rating_va / 100)

    old, new = image.models[123], image.models[704]
    cap, enable = percent(old, "WMaxLimPct"), old.register("WMaxLim_Ena")
    in_123 = ControlRegisters(
        enable,
        (cap,),
        old.register("WMaxLimPct_RvrtTms"),
        range(cap.address, enable.addresses.stop),
        # The gateway has no ramp of its own. Acting at once lies within any window (WMaxLimPct_WinTms).
        {enable.address: _SWITCH, old.register("WMaxLimPct_RmpTms").address: frozenset({0})},
    )
    enable, revert_enable, time, remaining = (
        new.register(f"WMaxLimPct{suffix}") for suffix in ("Ena", "EnaRvrt", "RvrtTms", "RvrtRem")
    )
    in_704 = ControlRegisters(
        enable,
        (percent(new, "WMaxLimPct"),),
        time,
        range(enable.address, remaining.address),
        dict.fromkeys((enable.address, revert_enable.address), _SWITCH),
        revert_values=(percent(new, "WMaxLimPctRvrt"),),
        revert_enable=revert_enable,
        revert_remaining=remaining,
    )
    for model, registers in ((123, in_123), (704, in_704)):
        image.put(model, WMaxLimPct_SF=PERCENT_EXPONENT)
        image.bank.allow(registers.writable, writable=True)
    return [in_123, in_704]
