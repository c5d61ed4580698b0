"""Every provisioned Grafana query, against influxd after real runs. Grafana itself is not run."""

import itertools
import json
import math
import operator
import re
import time
from collections import Counter

import pytest
import yaml

from hil.builtin import BENCHES
from hil.telemetry.folder import RunFolder
from hil.telemetry.influx import InfluxTarget
from hil.telemetry.meters import MeterSample
from hil.telemetry.points import Points
from hil.telemetry.records import SafetyEvent
from hil.telemetry.upload import upload
from tests.influx import Influx
from tests.recordings import manifest, record, sample
from tests.support import ROOT, droopguard

GRAFANA = ROOT / "docker" / "grafana"
BOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(GRAFANA.glob("dashboards/*.json"))}
PANELS = [panel for name, board in BOARDS.items() if name != "site" for panel in board["panels"]]
SITE_PANELS = BOARDS["site"]["panels"]
NOTES = [note for board in BOARDS.values() for note in board["annotations"]["list"]]
(GROUP,) = yaml.safe_load((GRAFANA / "provisioning/alerting/droopguard.yaml").read_text())["groups"]
RULES = {rule["title"]: rule for rule in GROUP["rules"]}
INVERTERS = ["inv0", "inv1", "inv2", "inv3"]
SAG = "duration_s = 3\n[[event]]\nat_s = 0.1\ndispatch = { q_pu = -1.0 }\n"
TROUBLE = """
[[event]]
at_s = 1
fault = { kind = "disconnect", inverters = ["inv1"], duration_s = 0.5 }
[[event]]
at_s = 2
load = { bus = 3, p_pu = 1.2, q_pu = 0.3 }
"""
GRANTS = """\
{"format": 1, "time_s": 0.1, "number": 1, "binds": null, "inverters": {"inv1": {"reach": [0, 1, -2, 2]}}}
{"format": 1, "time_s": 0.2, "number": 2, "binds": "\\"b", "inverters": {"inv1": {"reach": [-1, 3, -4, 4]}}}
"""


@pytest.fixture(scope="module")
def influx(tmp_path_factory):
    with Influx(tmp_path_factory.mktemp("influx")) as server:
        yield server


@pytest.fixture(scope="module")
def runs(influx, tmp_path_factory):
    """Two real runs, and a made-up one with what no scenario causes: a refusal and an unended episode."""
    folder, url = tmp_path_factory.mktemp("runs"), influx.url("droopguard")
    for name, text, flags in (("real", SAG, ["--filter", "off"]), ("virtual", SAG + TROUBLE, [])):
        (folder / f"{name}.toml").write_text(text)
        words = BENCHES / "four-inverter.toml", folder / f"{name}.toml", "--clock", name, *flags
        done = droopguard("run", *words, "--out", folder / name, "--influx", url)
        assert (folder / name / "summary.json").exists(), done.stderr
    events = [
        SafetyEvent("inv1", "refusal", "expired", "too old", 0.5, 0.5, 1, "commands"),
        SafetyEvent("inv1", "violation", "current", "on the virtual clock", 0.5),
        SafetyEvent("", "fault", "broker", "gone", 0.5),
    ]
    record(folder / "made-up", [sample(0, "inv1", missed=3)], events, started_unix_s=time.time() - 5)
    (folder / "made-up/grants.jsonl").write_text(GRANTS)
    upload(RunFolder(folder / "made-up"), InfluxTarget.parse(url))
    return {name: RunFolder(folder / name) for name in ("real", "virtual", "made-up")}


class Choice:
    """What the two variables select: in the run folders, and through Grafana's substitutions in InfluxDB."""

    def __init__(self, influx, folders, inverters):
        self.influx = influx
        self.samples = [each for run in folders for each in run.samples() if each.inverter in inverters]
        self.events = [each for run in folders for each in run.events() if each.inverter in ("", *inverters)]
        self.grants = [each for run in folders for each in run.grants()]
        self.boxes = [box for each in self.grants for name, box in each.boxes.items() if name in inverters]
        self.values = {
            "$run": f"({'|'.join(run.manifest['run'] for run in folders)})",
            "$inverter": f"({'|'.join(inverters)})",
            "$timeFilter": "time >= now() - 1h and time <= now() + 1m",
            "$__interval": "10u",  # One sample to an interval, however the real clock bunched them.
        }

    def rows(self, query):
        query = re.sub(r"fill\(\w+\)", "fill(none)", query)  # The empty intervals have a test of their own.
        return self.influx.rows(re.sub(r"\$\w+", lambda found: self.values[found[0]], query), "droopguard")

    def column(self, field):
        return sorted(value for each in self.samples if (value := getattr(each, field)) is not None)

    def per_inverter(self, combine, field):
        names = {each.inverter for each in self.samples}
        values = [(each.inverter, getattr(each, field)) for each in self.samples]
        return {name: combine([v for of, v in values if of == name and v is not None]) for name in names}


@pytest.fixture(scope="module")
def choices(influx, runs):
    return Choice(influx, runs.values(), INVERTERS), Choice(influx, [runs["virtual"]], ["inv1"])


def column(rows, name):
    return sorted(row[name] for row in rows if row[name] is not None)


def traces(limits=None, **fields):
    """Each named column holds the values of that field of the samples, and a second query the limits."""

    def check(choice, rows, limit_rows=()):
        for name, field in fields.items():
            assert column(rows, name.replace("_", " ")) == choice.column(field)
        found = {(key, row[key]) for row in limit_rows for key in row if key.endswith(" limit")}
        assert found == {(f"{side} limit", value) for side, value in (limits or {}).items()}

    return check


def set_points(power):
    names = {"lower_bound": "_min", "upper_bound": "_max", "asked": "_requested", "written": "_applied"}
    samples = traces(**{name: f"{power}{part}_pu" for name, part in (names | {"measured": ""}).items()})

    def check(choice, rows, box_rows):
        samples(choice, rows)
        edges = [box[:2] if power == "p" else box[2:] for box in choice.boxes]
        assert sorted((row["box bottom"], row["box top"]) for row in box_rows) == sorted(edges)

    return check


def binding(choice, rows):
    wanted = [(grant.number, grant.binds) for grant in choice.grants if grant.binds]
    assert sorted((row["number"], row["binds"]) for row in rows) == sorted(wanted)


def counted(wanted):
    def check(choice, rows):
        assert sum(column(rows, "count")) == sum(map(wanted, choice.events))

    return check


def listed(wanted):
    def check(choice, rows):
        events = [event for event in choice.events if wanted(event)]
        assert Counter((row["inverter"], row["cause"], row["message"]) for row in rows) == Counter(
            (event.inverter or "(bench)", event.cause, event.message) for event in events
        )
        assert [row["time"] for row in rows] == column(rows, "time")[::-1]
        # A misspelt field gives an empty column, not an error.
        for name in rows[0] if rows else ():
            assert column(rows, name) or all(getattr(event, name) is None for event in events)

    return check


def margins(field, low, high):
    def check(choice, rows):
        least = choice.per_inverter(lambda values: min(min(values) - low, high - max(values)), field)
        assert {row["inverter"]: row["min"] for row in rows} == pytest.approx(least)

    return check


def timeline(choice, rows):
    assert len(rows) == len(choice.samples)
    assert {0, 1, 2} <= set(column(rows, "max"))
    assert (3 in column(rows, "max")) == (choice.column("voltage_pu")[0] < 0.9)


def begun(choice, rows):
    assert Counter(row["kind"] for row in rows for _ in range(row["count"])) == Counter(
        event.kind for event in choice.events
    )


def counts(choice, rows):
    assert {(row["inverter"], row["kind"], row["cause"]): row["episodes"] for row in rows} == Counter(
        (event.inverter or "(bench)", event.kind, event.cause) for event in choice.events
    )
    lasted = sum(event.end_s - event.start_s for event in choice.events if event.end_s is not None)
    assert sum(column(rows, "seconds")) == pytest.approx(lasted)


def missed(choice, rows):
    assert {row["inverter"]: row["sum"] for row in rows} == choice.per_inverter(sum, "missed")


def last_heard(choice, rows):
    modes = choice.per_inverter(set, "mode")
    assert {row["inverter"]: row["mode"] in modes[row["inverter"]] for row in rows} == dict.fromkeys(
        modes, True
    )


def cycles(choice, rows):
    wanted = [len(choice.column(field)) for field in ("time_s", "voltage_pu", "p_applied_pu")]
    assert [sum(column(rows, name)) for name in ("cycles", "readings", "writes")] == wanted
    assert wanted[0] > wanted[1]


PANEL_CHECKS = {
    "Violations": counted(lambda event: event.kind == "violation"),
    "Faults": counted(lambda event: event.kind == "fault"),
    "Broken assumptions": counted(lambda event: event.kind == "assumption"),
    "Refusals": counted(lambda event: event.kind == "refusal"),
    "Interventions": counted(lambda event: event.kind == "intervention"),
    "Not ended": counted(lambda event: event.end_s is None),
    "Timeline": timeline,
    "Events begun": begun,
    "Counts": counts,
    "Events": listed(lambda event: True),
    "Least voltage margin (pu)": margins("voltage_pu", 0.9, 1.1),
    "Least frequency margin (Hz)": margins("frequency_hz", 59.5, 60.5),
    "Least current margin (pu)": margins("current_pu", -10, 1.5),
    "Voltage (pu)": traces({"lower": 0.9, "upper": 1.1}, low="voltage_pu", high="voltage_pu"),
    "Frequency (Hz)": traces({"lower": 59.5, "upper": 60.5}, low="frequency_hz", high="frequency_hz"),
    "Current (pu of rated)": traces({"upper": 1.5}, max="current_pu"),
    "$inverter: P (pu)": set_points("p"),
    "$inverter: Q (pu)": set_points("q"),
    "Which limit binds": binding,
    "Missed deadlines": missed,
    "Last heard": last_heard,
    "From read to write": traces({"period": 0.02}, max="cycle_s"),
    "Late start": traces(max="late_s"),
    "Deadlines missed in each interval": traces(sum="missed"),
    "Cycles, readings and writes in each interval": cycles,
    "Faults and refusals": listed(
        lambda event: event.kind in ("fault", "refusal") or event.cause == "timing"
    ),
}
NOTE_KINDS = {
    "Violations": {"violation"},
    "Interventions": {"intervention"},
    "Faults, assumptions and refusals": {"fault", "assumption", "refusal"},
}


@pytest.mark.real_time
@pytest.mark.parametrize("panel", PANELS, ids=lambda panel: panel["title"])
def test_each_panel_shows_what_the_run_folders_hold(choices, panel):
    for choice in choices:
        answers = [choice.rows(target["query"]) for target in panel["targets"]]
        assert all(answers) or choice is choices[1]
        PANEL_CHECKS[panel["title"]](choice, *answers)


@pytest.mark.real_time
@pytest.mark.parametrize(
    "note", [note for note in NOTES if note["name"] in NOTE_KINDS], ids=lambda note: note["name"]
)
def test_each_annotation_spans_its_events(choices, note):
    everything, target = choices[0], note["target"]
    rows = everything.rows(target["query"])
    listed(lambda event: event.kind in NOTE_KINDS[note["name"]])(everything, rows)
    assert {target["textColumn"], *target["tagsColumn"].split(",")} < rows[0].keys()
    events = [event for event in everything.events if event.kind in NOTE_KINDS[note["name"]]]
    # Grafana names a column MEASUREMENT.FIELD, and looks for the end's by its whole name.
    assert target["timeEndColumn"] == "safety_event.end_ms"
    assert sorted(row["end_ms"] / 1e3 - row["time"] / 1e9 for row in rows) == pytest.approx(
        sorted((event.end_s or event.start_s) - event.start_s for event in events), abs=0.002
    )


@pytest.mark.real_time
@pytest.mark.parametrize("board", BOARDS)
def test_what_still_lasts_is_marked(choices, board):
    *regions, lasting = BOARDS[board]["annotations"]["list"]
    kinds = set().union(*(NOTE_KINDS[note["name"]] for note in regions if note["enable"]))
    rows = choices[0].rows(lasting["target"]["query"])
    assert rows
    listed(lambda event: event.end_s is None and event.kind in kinds)(choices[0], rows)


@pytest.mark.sockets
def test_episodes_count_as_not_ended_even_if_none_ever_ended(influx):
    (panel,) = (panel for panel in PANELS if panel["title"] == "Not ended")
    start = SafetyEvent("inv0", "fault", "broker", "gone", 0.0)
    influx.ask("CREATE DATABASE lasting")
    influx.post("write", Points(manifest()).event(start, final=False), db="lasting")
    query = re.sub(r"\$(run|inverter)", ".*", panel["targets"][0]["query"]).replace("$timeFilter", "time > 0")
    assert column(influx.rows(query, "lasting"), "count") == [1]


SITE_VALUES = {
    "State of charge (%)": {
        ("battery", "charge", 61),
        ("battery", "lower limit", 20),
        ("battery", "upper limit", 90),
    },
    "Gensets: P and minimum load (pu)": {("diesel", "P", 0.3), ("diesel", "lower limit", 0)},
    "Sun and wind: P and available P (pu)": {("solar", "P", 0.25), ("solar", "available", 0.5)},
    "Meters: P and Q (pu)": {("tie", "P", 0.1), ("tie", "Q", -0.2)},
    "Meters: voltage (pu)": {("tie", "low", 1.01), ("tie", "high", 1.01)},
    "Meters: frequency (Hz)": {("tie", "low", 50.1), ("tie", "high", 50.1)},
    "Switches: angle across (°) and state": {("tie", "angle", 12), ("tie", "closed", 0)},
}


@pytest.mark.sockets
def test_the_site_dashboard_shows_each_kind_of_unit_and_no_other(influx, tmp_path):
    plain = {"kind": "forming", "soc_range_percent": None, "minimum_load_pu": None}
    units = {
        "battery": plain | {"soc_range_percent": [20, 90]},
        "diesel": plain | {"kind": "genset", "minimum_load_pu": 0},
        "solar": plain | {"kind": "following"},
    }
    samples = [
        sample(0, "battery", soc_percent=61),
        sample(0, "diesel", p_pu=0.3),
        sample(0, "solar", p_pu=0.25, available_pu=0.5),
    ]
    record(tmp_path, samples, inverters=[*units], units=units, started_unix_s=1_800_000_000)
    upload(RunFolder(tmp_path), InfluxTarget.parse(influx.url("site")))
    tie = MeterSample(0, "tie", 1.01, 50.1, 0.1, -0.2, False, 0.1, 12)
    influx.post("write", Points(RunFolder(tmp_path).manifest).meter(tie), db="site")
    values = {"$timeFilter": "time >= 1800000000s and time < 1800000001s", "$__interval": "1s"}
    shown = {}
    for panel in SITE_PANELS:
        (target,) = panel["targets"]
        rows = influx.rows(
            re.sub(r"\$\w+", lambda found: values.get(found[0], ".*"), target["query"]), "site"
        )
        shown[panel["title"]] = {
            (row.get("inverter") or row["meter"], key, value)
            for row in rows
            for key, value in row.items()
            if key not in ("time", "run", "inverter", "meter") and value is not None
        }
    assert shown == SITE_VALUES


def strokes(rows, custom):
    """How many unbroken lines Grafana draws through the rows, by its two options for gaps."""
    name = next(key for key in rows[0] if key not in ("time", "run", "inverter"))
    points = [(place, row["time"] / 1e6) for place, row in enumerate(rows) if row[name]]
    joined = [
        later_ms - ms <= custom.get("insertNulls", math.inf)
        and (later == place + 1 or later_ms - ms < custom.get("spanNulls", 0))
        for (place, ms), (later, later_ms) in itertools.pairwise(points)
    ]
    return "".join("-" if each else " " for each in joined).split()


@pytest.mark.sockets
@pytest.mark.parametrize("interval", ["100ms", "2s", "10s", "1m"])
def test_graphs_are_whole_at_any_range_and_break_where_an_agent_was_silent(influx, interval):
    points = Points(manifest(started_unix_s=1_800_000_000))
    changes = {"late_s": 0.001, "missed": 1, "p_applied_pu": 0.3}
    lines = [points.sample(sample(second, **changes)) for second in (*range(180), *range(360, 540))]
    influx.ask("CREATE DATABASE gaps")
    influx.post("write", "\n".join(lines), db="gaps")
    values = {"$timeFilter": "time >= 1800000000s and time < 1800000540s", "$__interval": interval}
    graphs = [
        (panel, target) for panel in PANELS for target in panel["targets"] if "$__interval" in target["query"]
    ]
    graphs = [(panel, target) for panel, target in graphs if '"telemetry"' in target["query"]]
    assert len(graphs) > 10
    for panel, target in graphs:
        rows = influx.rows(
            re.sub(r"\$\w+", lambda found: values.get(found[0], ".*"), target["query"]), "gaps"
        )
        assert len(strokes(rows, panel["fieldConfig"]["defaults"]["custom"])) == 2, panel["title"]


@pytest.mark.real_time
@pytest.mark.parametrize("board", BOARDS)
def test_the_variables_offer_each_run_and_its_inverters(influx, runs, choices, board):
    run, inverter = BOARDS[board]["templating"]["list"]
    assert (run["name"], inverter["name"]) == ("run", "inverter")
    assert all("$timeFilter" in each["query"] for each in (run, inverter)), "or InfluxDB 3 looks back one day"
    assert column(choices[0].rows(run["query"]), "value") == sorted(f.manifest["run"] for f in runs.values())
    assert column(choices[0].rows(inverter["query"]), "value") == INVERTERS
    assert column(Choice(influx, [runs["made-up"]], []).rows(inverter["query"]), "value") == ["inv1"]


def firing(influx, title, database):
    """Evaluates a rule as Grafana documents it: step by step, on series joined by their labels."""
    results = {}
    for step in RULES[title]["data"]:
        model, found = step["model"], {}
        if "query" in model:
            window = f"time >= now() - {step['relativeTimeRange']['from']}s and time <= now()"
            result = influx.ask(model["query"].replace("$timeFilter", window), database)
            assert "error" not in result
            found = {(s["tags"]["run"], s["tags"]["inverter"]): s["values"] for s in result.get("series", [])}
        elif model["type"] == "reduce":
            assert model["reducer"] == "last"
            found = {labels: rows[-1][1] for labels, rows in results[model["expression"]].items()}
        else:
            terms = [
                re.fullmatch(r"\$(\w+) (>|==) 0", term).groups() for term in model["expression"].split(" && ")
            ]
            compare = {">": operator.gt, "==": operator.eq}
            found = set.intersection(
                *(
                    {key for key, value in results[name].items() if compare[sign](value, 0)}
                    for name, sign in terms
                )
            )
        results[step["refId"]] = found
    return results[RULES[title]["condition"]]


@pytest.mark.real_time
def test_after_the_runs_only_the_real_violations_alert(influx, runs):
    assert RULES.keys() == {"A limit was broken", "A reading stays beyond a limit", "An agent is silent"}
    real = runs["real"]
    broken = {(real.manifest["run"], event.inverter) for event in real.events() if event.kind == "violation"}
    assert firing(influx, "A limit was broken", "droopguard") == broken != set()
    assert firing(influx, "An agent is silent", "droopguard") == set()


@pytest.mark.real_time
def test_an_agent_alerts_when_silent_or_still_beyond_a_limit_and_not_when_done(influx):
    points = Points(manifest(clock="real", started_unix_s=time.time() - 1000))
    lines = [points.agent(name, True, 0) for name in ("dead", "done", "alive", "beyond")]
    lines += [points.sample(sample(900, name)) for name in ("dead", "done")]
    lines += [points.agent("done", False, 900)]
    # These two go on into the future, so that they are alive however slowly the test runs.
    lines += [points.sample(sample(second, "alive")) for second in range(900, 1500)]
    lines += [points.sample(sample(second, "beyond", voltage_pu=0.8)) for second in range(900, 1500)]
    influx.ask("CREATE DATABASE agents")
    influx.post("write", "\n".join(lines), db="agents")
    assert firing(influx, "An agent is silent", "agents") == {("run-1", "dead")}
    assert firing(influx, "A reading stays beyond a limit", "agents") == {("run-1", "beyond")}


def test_everything_names_the_provisioned_data_source():
    (source,) = yaml.safe_load((GRAFANA / "provisioning/datasources/influxdb.yaml").read_text())[
        "datasources"
    ]
    variables = [variable for board in BOARDS.values() for variable in board["templating"]["list"]]
    used = {item["datasource"]["uid"] for item in (*PANELS, *SITE_PANELS, *NOTES, *variables)}
    used |= {step["datasourceUid"] for rule in RULES.values() for step in rule["data"]}
    assert used == {source["uid"], "__expr__"}
    assert len(BOARDS) == 4
