"""Every key of a bench file."""

import math
from pathlib import Path
from typing import Annotated, Literal

from msgspec import field

from hil.bench.bench import Safety
from hil.files.keys import File, Key, Keys, Pair
from hil.files.limits import LONGEST_PERIOD_S, MOST_INVERTERS, MOST_LINES, MOST_LOADS, SHORTEST_PERIOD_S
from hil.files.names import name_problem
from plant.grid import LoadModel
from plant.units.regfm import STANDARD_LOOP
from synthesis.problem import RAMP_RATE, Tolerance


def _narrow(band: Pair) -> str | None:
    return "has equal ends. Give [lowest, highest], with room between them." if band[0] == band[1] else None


def _seconds(meaning: str) -> Key:
    return Key(meaning, above=0, most=86_400)


def _error(of: str) -> Key:
    return Key(f"Largest error of {of}", least=0, most=0.9)


Name = Annotated[str, Key("Appears in MQTT topics and reports", check=name_problem)]
Bus = Annotated[int, Key("The number of a bus", least=0)]
Volts = Annotated[
    Pair, Key("The lowest and the highest voltage at each terminal", "v", least=0.01, most=10, check=_narrow)
]
Hertz = Annotated[Pair, Key("The lowest and the highest frequency", least=0, check=_narrow)]
Current = Annotated[float, Key("A share of each inverter's own rated current", "a", least=0.001, most=100)]
DroopP = Annotated[
    float,
    Key(
        "The drop of frequency at rated P: in rad/s per pu of the base power, or in percent",
        "percent",
        above=0,
    ),
]
DroopQ = Annotated[
    float,
    Key("The drop of voltage at rated Q: in pu per pu of the base power, or in percent", "percent", above=0),
]
Tau = Annotated[
    float,
    Key("Time constant of the power measurement, or of a following inverter's current", least=1e-3, most=100),
]
Law = Annotated[
    Literal["filtered", "direct"],
    Key('"direct" is standard droop, where a set-point acts at once; "filtered" adds the lag tau_s'),
]
Sign = Annotated[Literal[1, -1], Key("-1 if the device counts absorbed var as positive")]
DrawnP = Annotated[float, Key("P drawn at 1 pu of voltage", "kw")]
DrawnQ = Annotated[float, Key("Q drawn at 1 pu of voltage", "kvar")]
Delay = Annotated[float, Key("Longest time from a measurement to its set-point's effect", least=0, most=60)]

Numbers = tuple[int | float, ...]
Response = Annotated[float, Key("The time to 90% of a step", least=0.1, most=600)]


class BaseKeys(Keys, kw_only=True):
    power_kva: Annotated[float, Key("1 pu of power", least=1e-3, most=1e7)]
    voltage_v: Annotated[float, Key("1 pu of voltage, line to line", least=1, most=2e6)]
    frequency_hz: Annotated[float, Key("The nominal frequency", least=10, most=1000)]
    phases: Annotated[Literal[3, 1], Key("1 is also for split phase")] = 3


class ContinuousKeys(Keys, kw_only=True):
    voltage_pu: Volts | None = None
    frequency_hz: Hertz | None = None
    current_pu: Current | None = None
    longest_s: Annotated[float | None, _seconds("How long a level may be passed without a break")] = None


Continuous = Annotated[ContinuousKeys, Key("Narrower levels, which hold at rest and may be passed briefly")]
Angle = Annotated[float, Key("Largest angle from the first connected inverter", above=0, most=math.pi)]


class LimitKeys(Keys, kw_only=True):
    voltage_pu: Volts
    frequency_hz: Hertz
    current_pu: Current
    angle_rad: Angle | None = None
    continuous: Continuous


class OwnLimitKeys(Keys, kw_only=True):
    voltage_pu: Volts | None = None
    frequency_hz: Hertz | None = None
    current_pu: Current | None = None
    angle_rad: Angle | None = None
    continuous: Continuous


class LinkKeys(Keys, kw_only=True):
    period_s: Annotated[
        float, Key("The time for one read and one write", least=SHORTEST_PERIOD_S, most=LONGEST_PERIOD_S)
    ]
    delay_s: Delay
    revert_s: Annotated[
        int | None,
        Key(
            "A device reverts this long after the last write; by default 3 periods, rounded up",
            least=1,
            most=3600,
        ),
    ] = None
    survive_agent_loss: Annotated[bool, Key("Limits must hold while a dead agent's set-point stays")] = False


class EmulatorKeys(Keys, kw_only=True):
    delay_s: Delay | None = None
    droop_p: DroopP | None = None
    droop_q: DroopQ | None = None
    tau_s: Tau | None = None
    set_point: Law | None = None
    var_sign: Sign | None = None
    transport: Annotated[Literal["tcp", "rtu"], Key("How it is served on the real clock")] = "tcp"


class VoltVarKeys(Keys, kw_only=True):
    voltage_pu: Annotated[Numbers, Key("The curve's four points", least=0.5, most=1.5)] = (
        0.92,
        0.98,
        1.02,
        1.08,
    )
    q_percent: Annotated[
        Numbers,
        Key("Q at each point, in percent of rating; it is added to the Q set-point", least=-100, most=100),
    ] = (44, 0, 0, -44)
    response_s: Response = 5.0


class FrequencyWattKeys(Keys, kw_only=True):
    dead_band_hz: Annotated[float, Key("On each side of nominal", least=0, most=5)] = 0.036
    droop_percent: Annotated[float, Key("The change of frequency for rated power", least=0.1, most=100)] = 5.0
    response_s: Response = 5.0


class LimiterKeys(Keys, kw_only=True):
    p_kp: Annotated[
        float, Key("Proportional gain of the P limiter, in per unit of its own rating", least=0, most=1)
    ] = 0.01
    p_ki: Annotated[float, Key("Integral gain of the P limiter, per second", above=0, most=100)] = 0.1
    q_kp: Annotated[
        float | None,
        Key(
            "Proportional gain of the Q limiter; by default 3 with voltage_loop, else 0.1", least=0, most=100
        ),
    ] = None
    q_ki: Annotated[
        float | None,
        Key("Integral gain of the Q limiter; by default 20 with voltage_loop, else 10", above=0, most=1000),
    ] = None


class VoltageLoopKeys(Keys, kw_only=True):
    kp: Annotated[
        float, Key("From the error of the terminal voltage to the inner voltage", least=0, most=100)
    ] = STANDARD_LOOP.kp
    ki: Annotated[float, Key("The integral gain, per second", above=0, most=1000)] = STANDARD_LOOP.ki
    highest_emf_pu: Annotated[float, Key("The inner voltage stays below it", least=1, most=3)] = (
        STANDARD_LOOP.highest_emf
    )


class UnitKeys(Keys, kw_only=True):
    """What inverters and gensets have in common."""

    name: Name
    bus: Bus
    rating_pu: Annotated[float, Key("Rated apparent power", "kva", least=1e-6)]
    p_limit_pu: Annotated[
        float | Pair | None, Key("The P at which its own limiter acts: ± this, or [lowest, highest]", "kw")
    ] = None
    q_limit_pu: Annotated[float | Pair | None, Key("The Q at which its own limiter acts", "kvar")] = None
    coupling_x_pu: Annotated[
        float | None, Key("Reactance from the terminal to the bus", "ohm percent mh", least=0)
    ] = None
    coupling_r_pu: Annotated[
        float, Key("Resistance from the terminal to the bus", "ohm percent", least=0)
    ] = 0.0
    p_set_pu: Annotated[float | None, Key("The nominal and safe set-point of P", "kw")] = None
    q_set_pu: Annotated[float | None, Key("The nominal and safe set-point of Q", "kvar")] = None
    p_range_pu: Annotated[Pair | None, Key("What the set-point of P may ever be", "kw")] = None
    q_range_pu: Annotated[Pair | None, Key("What the set-point of Q may ever be", "kvar")] = None
    voltage_v: Annotated[
        float | None, Key("Nominal voltage at the terminal; by default its bus's", least=1, most=2e6)
    ] = None
    v0_pu: Annotated[float, Key("Its voltage when Q equals the set-point", "v", least=0.5, most=1.5)] = 1.0
    connected: Annotated[bool, Key("false for one that joins during a scenario")] = True
    device: Annotated[str | None, Key("A Modbus URL, such as tcp://host:502/1; makes it hardware")] = None
    map: Annotated[Path | None, Key("A register map, where the device is not SunSpec")] = None
    var_sign: Sign = 1
    limits: Annotated[OwnLimitKeys, Key("Where this unit's limits differ from [limits]")]
    emulator: Annotated[EmulatorKeys, Key("Where the emulated unit differs from the bench")]


class InverterKeys(UnitKeys, kw_only=True):
    mode: Annotated[
        Literal["forming", "following"], Key("A voltage source under droop, or a current source")
    ] = "forming"
    droop_p: DroopP | None = None
    droop_q: DroopQ | None = None
    tau_s: Tau
    set_point: Law = "filtered"
    internal_x_pu: Annotated[
        float, Key("Reactance between its inner voltage and the terminal", "ohm percent mh", least=0)
    ] = 0.0
    limiter: Annotated[LimiterKeys | None, Key("REGFM_A1's overload limiters", choices=("regfm-a1",))] = None
    voltage_loop: Annotated[
        VoltageLoopKeys | None, Key("REGFM_A1's terminal-voltage loop", choices=("regfm-a1",))
    ] = None
    available_pu: Annotated[float | None, Key("The most that its sun or wind gives", "kw", least=0)] = None
    available_range_pu: Annotated[
        Pair | None, Key("A certificate covers any steps of the available power within this", "kw", least=0)
    ] = None
    volt_var: Annotated[VoltVarKeys | None, Key("IEEE 1547's volt-var", choices=("ieee-1547",))] = None
    freq_watt: Annotated[
        FrequencyWattKeys | None, Key("IEEE 1547's frequency-watt", choices=("ieee-1547",))
    ] = None
    energy_kwh: Annotated[float | None, Key("Makes it a battery", above=0, most=1e9)] = None
    soc_percent: Annotated[
        float | None, Key("The state of charge at the start", least=0, most=100, needs="energy_kwh")
    ] = None
    soc_range_percent: Annotated[
        Pair | None,
        Key(
            "Leaving it breaks a limit; by default 0 to 100",
            least=0,
            most=100,
            check=_narrow,
            needs="energy_kwh",
        ),
    ] = None
    efficiency: Annotated[
        float, Key("Of charging, and again of discharging", least=0.1, most=1, needs="energy_kwh")
    ] = 1.0


class GensetKeys(UnitKeys, kw_only=True):
    droop_p: Annotated[float, Key("As an inverter's; 0 makes it isochronous", "percent", least=0)]
    droop_q: DroopQ
    inertia_s: Annotated[float, Key("H: its stored energy, in seconds of its rating", least=0.05, most=30)]
    governor_s: Annotated[float, Key("Time constant of governor and engine", least=0.01, most=30)]
    exciter_s: Annotated[float, Key("Time constant of the regulated voltage at no load", least=0.01, most=30)]
    transient_x_pu: Annotated[float, Key("The transient reactance", "ohm percent mh", above=0)]
    damper_x_percent: Annotated[
        float, Key("What the q-axis reactance exceeds the transient one by", least=0, most=300)
    ] = 50.0
    damper_s: Annotated[float, Key("The damper winding's time constant", least=0.005, most=5)] = 0.05
    transient_droop_percent: Annotated[
        float, Key("An isochronous governor's proportional band", least=0.1, most=100)
    ] = 4.0
    reset_s: Annotated[
        float | None, Key("An isochronous governor's integral time; by default 5 × governor_s", most=600)
    ] = None


class EquipmentKeys(Keys, kw_only=True):
    device: Annotated[
        str | None, Key("Modbus URL of the real thing; written only with --arm", needs="map")
    ] = None
    map: Annotated[Path | None, Key("Its equipment map", needs="device")] = None
    operator: Annotated[bool, Key("A person operates it: a run asks, and records when it was done")] = False


class SourceKeys(EquipmentKeys, kw_only=True):
    name: Name
    bus: Bus
    r_pu: Annotated[float, Key("Resistance behind the bus", "ohm", least=0)] = 0.0
    x_pu: Annotated[float, Key("Reactance behind the bus", "ohm mh", least=0)]
    voltage_pu: Annotated[float, Key("Its voltage at the start", "v", least=0.5, most=1.5)] = 1.0
    frequency_hz: Annotated[float | None, Key("Its frequency at the start; nominal if left out")] = None
    voltage_range_pu: Annotated[
        Pair | None, Key("The voltages that a certificate must cover", "v", least=0.5, most=1.5)
    ] = None
    frequency_range_hz: Annotated[
        Pair | None, Key("The frequencies that it must cover, within 10% of nominal")
    ] = None
    connected: Annotated[bool, Key("false for a bench that starts as an island")] = True


class LineKeys(EquipmentKeys, kw_only=True):
    name: Annotated[str | None, Key("Lets a controller operate its switch", check=name_problem)] = None
    start: Bus = field(name="from")
    to: Bus
    r_pu: Annotated[float, Key("Resistance", "ohm", least=0)]
    x_pu: Annotated[float, Key("Reactance", "ohm mh")]
    charging_pu: Annotated[float, Key("Reactive power that it gives at 1 pu", "kvar", least=0)] = 0.0
    tap: Annotated[float, Key("Ratio of an ideal transformer at the from end", least=0.5, most=2)] = 1.0
    shift_rad: Annotated[float, Key("That transformer's angle", least=-math.tau, most=math.tau)] = 0.0
    closed: Annotated[bool, Key("Its state at the start")] = True


class ShuntKeys(Keys, kw_only=True):
    bus: Bus
    p_pu: DrawnP = 0.0
    q_pu: DrawnQ = 0.0


class LoadKeys(EquipmentKeys, kw_only=True):
    bus: Bus
    p_pu: DrawnP = 0.0
    q_pu: DrawnQ = 0.0
    model: Annotated[LoadModel, Key("Whether its power or its impedance stays constant")] = "power"
    p_range_pu: Annotated[Pair | None, Key("The P that a certificate must cover", "kw")] = None
    q_range_pu: Annotated[Pair | None, Key("The Q that a certificate must cover", "kvar")] = None
    dwell_s: Annotated[float, Key("The least time between two of its steps", least=0, most=86_400)] = 0.0


class NetworkKeys(Keys, kw_only=True):
    file: Annotated[Path | None, Key("A pandapower or MATPOWER file, to which the lists add")] = None
    island: Annotated[int | None, Key("Keeps only the file's island that has this bus", needs="file")] = None
    merge_buses: Annotated[bool, Key("Takes out the file's buses that only join lines", needs="file")] = False
    replaced: Annotated[
        tuple[str, ...],
        Key('The file\'s generators and storage that are units of the bench, such as "sgen 0"', needs="file"),
    ] = ()
    load_dwell_s: Annotated[
        float, Key("The dwell_s of each of the file's loads", least=0, most=86_400, needs="file")
    ] = 0.0
    lines: Annotated[tuple[LineKeys, ...], Key(most=MOST_LINES)] = ()
    loads: Annotated[tuple[LoadKeys, ...], Key(most=MOST_LOADS)] = ()
    shunts: Annotated[tuple[ShuntKeys, ...], Key(most=MOST_LOADS)] = ()


class MeterLineKeys(Keys, kw_only=True):
    start: Annotated[int, Key("The end at which the meter stands", least=0)] = field(name="from")
    to: Bus
    circuit: Annotated[int, Key("Which of parallel lines, from 1", least=1)] = 1


class MeterKeys(Keys, kw_only=True):
    name: Name
    bus: Annotated[int | None, Key("It reads this bus, and what its loads draw", least=0)] = None
    source: Annotated[str | None, Key("It stands at this source's switch; P is positive from the source")] = (
        None
    )
    line: Annotated[MeterLineKeys | None, Key("It stands on this line; P is positive from the from end")] = (
        None
    )
    device: Annotated[str | None, Key("Modbus URL of a real meter")] = None
    map: Annotated[Path | None, Key("Its register map, if it is not SunSpec", needs="device")] = None
    sign: Annotated[Literal[1, -1], Key("-1 if the device counts P and Q the other way", needs="device")] = 1


class SynchronismKeys(Keys, kw_only=True):
    slip_hz: Annotated[float | None, Key("Largest difference of frequency at closing", above=0, most=1)] = (
        None
    )
    voltage_pu: Annotated[float | None, Key("Largest difference of voltage", above=0, most=0.2)] = None
    angle_deg: Annotated[float | None, Key("Largest angle", above=0, most=30)] = None


class ToleranceKeys(Keys, kw_only=True):
    voltage_pu: Annotated[
        float,
        Key("Largest error of measured voltage, the register's resolution included", "v", least=0, most=0.5),
    ] = Tolerance.voltage
    frequency_hz: Annotated[
        float | None, Key("Largest error of measured frequency; by default 0.01 (0.0629 rad/s)", least=0)
    ] = None
    power: Annotated[float, _error("measured P and Q, as a share of rating")] = Tolerance.power
    set_point: Annotated[float, _error("a set-point in force, as a share of rating")] = Tolerance.set_point
    droop: Annotated[float, _error("the droop gains, as a share")] = Tolerance.droop
    tau: Annotated[float, _error("tau_s, as a share")] = Tolerance.tau
    load: Annotated[float, Key("Share by which a load without a range may move", least=0, most=1)] = 0.1


class SafetyKeys(Keys, kw_only=True):
    command_ttl_s: Annotated[
        float | None,
        _seconds(
            "A command expires when the status that it answers is older; by default 2, or 4 periods if longer"
        ),
    ] = None
    coordinator_timeout_s: Annotated[
        float, _seconds("Silence after which the coordinator counts as lost")
    ] = Safety.coordinator_timeout_s
    device_timeout_s: Annotated[float, _seconds("Longest wait for the reply to one Modbus request")] = (
        Safety.device_timeout_s
    )
    frozen_s: Annotated[
        float | None,
        _seconds(
            "How long readings that should move may stay identical. Under 2 s counts as 2 s; "
            "by default 2, or 4 periods if longer"
        ),
    ] = None
    recover_s: Annotated[float, _seconds("How long a device must be healthy before control resumes")] = (
        Safety.recover_s
    )
    status_period_s: Annotated[
        float, _seconds("Longest time between statuses, unless the period is longer")
    ] = Safety.status_period_s
    longest_gap_s: Annotated[
        float | None,
        _seconds(
            "A longer gap in the readings of hardware means no verdict; by default 1, or 3 periods if longer"
        ),
    ] = None


class RampKeys(Keys, kw_only=True):
    rate_percent_per_s: Annotated[
        float | Literal["auto"],
        Key(
            'In percent of rating; "auto" takes the fastest rate that costs little of the reach',
            least=0.01,
            most=10_000,
        ),
    ] = 100 * RAMP_RATE


class ModelKeys(Keys, kw_only=True):
    lines: Annotated[
        Literal["dynamic", "static"],
        Key('"static" skips the check that the inductors leave the bench stable'),
    ] = "dynamic"


class PaperKeys(Keys, kw_only=True):
    degree: Annotated[Literal[2, 4], Key("The degree of the barriers")] = 2
    neighbours: Annotated[
        Literal["barrier", "norm"], Key("Whether their barrier sets or norm bounds confine the neighbours")
    ] = "barrier"
    beta: Annotated[
        float | None, Key("β of the bounds; by default the largest that fits", least=0, most=1e6)
    ] = None
    gamma: Annotated[float | None, Key("γ of the bounds, in pu²", least=0, most=1e6)] = None


class BenchKeys(File, kw_only=True):
    name: Name
    base: BaseKeys
    limits: LimitKeys
    link: LinkKeys
    inverter: Annotated[tuple[InverterKeys, ...], Key(most=MOST_INVERTERS)] = ()
    genset: Annotated[tuple[GensetKeys, ...], Key("A diesel or gas set", most=MOST_INVERTERS)] = ()
    source: Annotated[tuple[SourceKeys, ...], Key("A grid simulator or a utility", most=MOST_INVERTERS)] = ()
    meter: Annotated[tuple[MeterKeys, ...], Key("For controllers to read", most=MOST_INVERTERS)] = ()
    network: NetworkKeys
    synchronism: Annotated[
        SynchronismKeys, Key("When a commanded switch may close; by default as in IEEE 1547")
    ]
    tolerance: ToleranceKeys
    safety: SafetyKeys
    ramp: Annotated[RampKeys, Key("How fast the ramp filter lets a set-point move")]
    model: Annotated[ModelKeys, Key("What the model may leave out")]
    paper: Annotated[PaperKeys, Key("Options of the paper filter")]

    @property
    def units(self) -> tuple[InverterKeys | GensetKeys, ...]:
        """In the order of the grid's `inverters`."""
        return (*self.inverter, *self.genset)
