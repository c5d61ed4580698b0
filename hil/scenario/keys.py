"""Every key of a scenario file."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import field

from hil.bench.keys import Bus, Current, Hertz, Volts
from hil.files.headings import DATE_ORDERS, DECIMAL_MARKS
from hil.files.keys import File, Key, Keys
from hil.files.limits import MOST_COMMANDS_PER_S, MOST_DURATION_S
from hil.scenario.named_sets import NAMED_SETS
from hil.scenario.scenario import Expectations, FaultKind, Quantity, Side
from hil.scenario.windows import WindowKeys
from plant.grid import LoadModel

_SHORTEST_S = 1 / MOST_COMMANDS_PER_S
TIMED_KEYS: dict[str, tuple[Quantity, Side]] = {
    "voltage_below_pu": ("voltage_pu", "below"),
    "voltage_above_pu": ("voltage_pu", "above"),
    "frequency_below_hz": ("frequency_hz", "below"),
    "frequency_above_hz": ("frequency_hz", "above"),
    "current_above_pu": ("current_pu", "above"),
}
Inverters = Annotated[tuple[str, ...] | None, Key("Their names; left out, it means all")]


class RampedKeys(Keys, kw_only=True):
    ramp_s: Annotated[float | None, Key("How long it takes from the standing value", above=0)] = None
    step_s: Annotated[float | None, Key("The ramp's longest step", least=_SHORTEST_S, needs="ramp_s")] = None


class PowerKeys(RampedKeys, kw_only=True):
    p_pu: Annotated[float | None, Key("The new P", "kw")] = None
    q_pu: Annotated[float | None, Key("The new Q", "kvar")] = None
    profile: Annotated[Path | None, Key("A CSV file or workbook of P, Q or both against time")] = None
    columns: Annotated[dict[str, str] | None, Key("The file's own headings, by key", needs="profile")] = None
    sheet: Annotated[
        str | None, Key("The workbook's sheet, if several have the columns", needs="profile")
    ] = None
    encoding: Annotated[str | None, Key("The file's code page, such as shift_jis", needs="profile")] = None
    dates: Annotated[
        str | None, Key("How to read a date such as 03/04/2025", choices=(*DATE_ORDERS,), needs="profile")
    ] = None
    decimal: Annotated[
        str | None, Key("How to read a number such as 1,250", choices=(*DECIMAL_MARKS,), needs="profile")
    ] = None
    step_s: Annotated[
        float | None, Key("The ramp's longest step; or the time between a profile's rows", least=_SHORTEST_S)
    ] = None
    from_s: Annotated[float | None, Key("Where in the profile to start", needs="profile")] = None
    to_s: Annotated[float | None, Key("Where in the profile to end", needs="profile")] = None
    start: Annotated[str | None, Key("The timestamp to start at", needs="profile")] = field(
        name="from", default=None
    )
    to: Annotated[str | None, Key("The timestamp to end at", needs="profile")] = None
    speed: Annotated[
        float, Key("How many times as fast to play it", least=1e-6, most=1e9, needs="profile")
    ] = 1.0


class DispatchKeys(PowerKeys, kw_only=True):
    inverters: Inverters = None


class LoadStepKeys(PowerKeys, kw_only=True):
    bus: Bus
    model: Annotated[LoadModel | None, Key("Needed if the bus has a load of each model")] = None


class AvailableKeys(PowerKeys, kw_only=True):
    name: Annotated[str, Key("A following inverter")]


class LineSwitchKeys(Keys, kw_only=True):
    start: Bus = field(name="from")
    to: Bus
    closed: Annotated[bool, Key("Its new state")]
    circuit: Annotated[int, Key("Which of parallel lines, from 1", least=1)] = 1


class InverterSwitchKeys(Keys, kw_only=True):
    name: Annotated[str, Key("As in the bench")]
    connected: Annotated[bool, Key("Its new state")]


class SourceStepKeys(RampedKeys, kw_only=True):
    name: Annotated[str, Key("As in the bench")]
    connected: Annotated[bool | None, Key("false islands the bench; true closes in phase")] = None
    voltage_pu: Annotated[float | None, Key("Its new voltage", "v", least=0, most=2)] = None
    frequency_hz: Annotated[float | None, Key("Its new frequency")] = None
    phase_deg: Annotated[float | None, Key("A jump of its angle", least=-180, most=180)] = None


class SwitchCommandKeys(Keys, kw_only=True):
    name: Annotated[str, Key("Of a source, or of a named line")]
    closed: Annotated[bool, Key("true closes it once the synchronism check allows")]


class FaultKeys(Keys, kw_only=True):
    kind: Annotated[FaultKind, Key("What goes wrong")]
    inverters: Inverters = None
    duration_s: Annotated[float | None, Key("Left out, it lasts to the end", above=0)] = None
    delay_s: Annotated[float | None, Key("The amount of delay, jitter and late_replies")] = None
    share: Annotated[float | None, Key("The amount of lost_replies")] = None
    factor: Annotated[float | None, Key("The amount of noise, an offset, a droop or tau")] = None


class EventKeys(Keys, kw_only=True):
    at_s: Annotated[float, Key("Time from the start", least=0)]
    recorded: Annotated[
        bool,
        Key("Python code made it in an earlier run. Settling ignores it, and a switch may refuse it"),
    ] = False
    dispatch: Annotated[DispatchKeys | None, Key("Commands set-points")] = None
    load: Annotated[LoadStepKeys | None, Key("Sets a bus's load")] = None
    available: Annotated[AvailableKeys | None, Key("Sets what sun or wind gives an inverter")] = None
    line: Annotated[LineSwitchKeys | None, Key("Trips or recloses a line")] = None
    inverter: Annotated[InverterSwitchKeys | None, Key("An inverter leaves or joins")] = None
    source: Annotated[SourceStepKeys | None, Key("Steps, ramps or switches a source")] = None
    switch: Annotated[SwitchCommandKeys | None, Key("Commands a switch, as a controller does")] = None
    fault: Annotated[FaultKeys | None, Key("A device or a link misbehaves")] = None


class TimedKeys(Keys, kw_only=True):
    longest_s: Annotated[float, Key("How long an inverter may stay past the level", least=0)]
    voltage_below_pu: Annotated[float | None, Key("The level", "v", least=0.01, most=10)] = None
    voltage_above_pu: Annotated[float | None, Key("The level", "v", least=0.01, most=10)] = None
    frequency_below_hz: Annotated[float | None, Key("The level", above=0)] = None
    frequency_above_hz: Annotated[float | None, Key("The level", above=0)] = None
    current_above_pu: Current | None = None


class ExpectKeys(Keys, kw_only=True):
    voltage_pu: Volts | None = None
    frequency_hz: Hertz | None = None
    current_pu: Current | None = None
    settling_s: Annotated[
        float | None,
        Key(
            "From this long after the last event, voltage and frequency stay near their final values", least=0
        ),
    ] = None
    settling_voltage_pu: Annotated[
        float, Key("How near its final value", "v", least=1e-6, most=1, needs="settling_s")
    ] = Expectations.settling_voltage_pu
    settling_frequency_hz: Annotated[float, Key("How near its final value", above=0, needs="settling_s")] = (
        Expectations.settling_frequency_hz
    )
    modified_share: Annotated[
        float | None, Key("The largest share of commands that the filter may change", least=0, most=1)
    ] = None
    delivered_share: Annotated[
        float | None, Key("The least share of the commanded moves that must be delivered", least=0, most=1)
    ] = None
    timed: Annotated[tuple[TimedKeys, ...], Key("Levels that may be passed for a time", most=100)] = ()
    timed_set: Annotated[str | None, Key("A standard's timed limits", choices=tuple(NAMED_SETS))] = None
    window: Annotated[
        tuple[WindowKeys, ...], Key("Bands that must hold for a stretch of time", most=100)
    ] = ()
    recovery_frequency_hz: Annotated[
        float, Key("How near nominal the frequency counts as recovered", above=0)
    ] = Expectations.recovery_frequency_hz
    recovery_voltage_pu: Annotated[float, Key("The same for voltage", "v", least=1e-6, most=1)] = (
        Expectations.recovery_voltage_pu
    )


class ScenarioKeys(File, kw_only=True):
    duration_s: Annotated[float, Key("How long the run lasts", above=0, most=MOST_DURATION_S)]
    seed: Annotated[int, Key("The seed of random faults", least=0)] = 0
    coordinator: Annotated[
        Literal["scenario", "losses", "external"],
        Key("Who commands: the dispatch events, the loss minimiser, or your own program"),
    ] = "scenario"
    event: tuple[EventKeys, ...] = ()
    expect: Annotated[ExpectKeys, Key("What must hold beside the bench's limits")]
