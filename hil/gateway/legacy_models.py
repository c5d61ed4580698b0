"""Models 101 or 103, 120 and 123, for masters that do not know the 700 series.

They show the same values as models 701 and 702.
"""

from __future__ import annotations

from hil.devices.registers import Register
from hil.devices.sunspec.models import points
from hil.emulator.sunspec_image import SunSpecImage
from plant.grid import Inverter
from plant.units.genset import Genset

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


class LegacyModels:
    def __init__(self, image: SunSpecImage, phases: int, unit: Inverter) -> None:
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
        if not isinstance(unit, Genset):  # Model 120 has no type for one.
            kind = "PV" if not unit.forms_grid and unit.battery is None else "PV_STOR"
            image.put(120, DERTyp=points(120)["DERTyp"].symbols[kind])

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
