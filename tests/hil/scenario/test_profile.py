import datetime as dt
import tracemalloc
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from hil.files.sheet import TableOptions
from hil.scenario.profile import Owners, ProfileWindow, read_profile

pytestmark = pytest.mark.quick


CLEAN = "time_s,p_kw,q_kvar\n0,10.5,-2\n0.5,1250,3.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


BOTH = Owners("inverter", ("gfm", "gfm2"), ("gfm", "gfm2"))


def played(folder, content, mapping=None, **options):
    """Of the file that is there, if `content` is None."""
    if content is not None:
        (folder / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    notes = []
    found = list(read_profile(folder / "p.csv", mapping or {}, 1e3, 0, 1e7, notes=notes, **options))
    return found, " ".join(notes)


def steps(folder, content, form=None, **mapping):
    return [step[:3] for step in played(folder, content, mapping, options=form or TableOptions())[0]]


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"time_s","p_kw","q_kvar"\n"0","10,5","-2"\n"0,5","1250","3,25"\n',
    "a title": 'Feeder A, "day" 1; by Zoë\n\n' + CLEAN,
    "Excel's sep line": "sep=;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spelt-out headings": CLEAN.replace("time_s,p_kw,q_kvar", "Time (s),P [kW],Q / kvar"),
    "NumPy's header": "# " + CLEAN,
    "a typographic minus": CLEAN.replace("-", "−"),
    "remarks": 'time_s,p_kw,note,q_kvar\n0,10.5,,-2\n0.5,1250,"up, then\ndown",3.25',
    "milliseconds and watts": "time_ms,p_w,q_var\n0,10500,-2e3\n500,1250000,3250",
    "timestamps": "timestamp,p_kw,q_kvar\n2025-12-31T23:59:59.75Z,10.5,-2\n"
    "2026-01-01 01:00:00.25+01:00,1250,3.25",
    "dotted dates": "timestamp;p_kw;q_kvar\n31.03.2025 23:59:59,5;10,5;-2\n01.04.2025 00:00:00;1250;3,25",
    "times of day": "timestamp,p_kw,q_kvar\n9:59:59.5,10.5,-2\n10:00:00,1250,3.25",
    "a row of units": "Time,P,Q\n[s],[kW],[kvar]\n,Avg,Avg\n0,10.5,-2\n0.5,1250,3.25\n",
    "units in the cells": "Time,P,Q\n0 ms,10.5 kW,-2000 var\n0.5 s,1.25 MW,3.25kVAr\n",
    "megawatts": "Time (µs),P (MW),q_mvar\n0,0.0105,-0.002\n500000,1.25,0.00325\n",
    "grouped thousands": "time_s;p_w;q_var\n0;10.500,0;-2.000\n0,5;1.250.000;3 250\n",
    "a title that names a time": "Time,14:05:00,Lab 2\n" + CLEAN,
    "repeated headings": CLEAN.replace("-2\n", "-2\ntime_s,p_kw,q_kvar\n"),
    "milliseconds twice": "Time,ms,p_kw,q_kvar\n14:05:00.0,0,10.5,-2\n14:05:00.5,500,1250,3.25\n",
    "units in words": "Time (seconds),P (kilowatts),Q (kvars)\n0,10.5,-2\n0.5,1250,3.25\n",
    "a column of units each": "time_s,p_kw,Unit,q_kvar,Unit\n0,10500,W,-2,kvar\n0.5,1.25,MW,3250,var\n",
    "one column of units": "time_s,unit,q_kvar,p_kw\n0,W,-2,10500\n0.5,MW,3.25,1.25\n",
    "units above the headings": "s,kW,kvar\nTime,P,Q\n0,10.5,-2\n0.5,1250,3.25\n",
    "a labelled row of units": "Time,P,Q\nUnit: s,Unit: kW,Unit: kvar\n0,10.5,-2\n0.5,1250,3.25\n",
    "a unit as a tag": "_time,_value,_field,unit\n1741097100,10500,p_kw,W\n1741097100.5,1.25,p_kw,MW\n"
    "1741097100,-2,q_kvar,\n1741097100.5,3.25,q_kvar,kvar\n",
    "LabVIEW's comments": "time_s\tp_kw\tq_kvar\tComment\n0\t10.5\t-2\n0.5\t1250\t3.25\tgfm\n",
    "headings that show the layout": "Date (MM/DD/YYYY),Time (hh:mm:ss),p_kw,q_kvar\n"
    "01/02/2025,23:59:59.5,10.5,-2\n01/03/2025,00:00:00,1250,3.25\n",
    "digits only": "timestamp,p_kw,q_kvar\n20250102235959.5,10.5,-2\n20250103000000,1250,3.25\n",
    "LabVIEW with no times": "LabVIEW Measurement\t\nX_Columns\tNo\n***End_of_Header***\n\nChannels\t2\n"
    "X0\t0\t0\nDelta_X\t0,5\t0,5\n***End_of_Header***\n"
    "X_Value\tp_kw\tq_kvar\tComment\n\t10,5\t-2\n\t1250\t3,25",
    "LabVIEW in segments": "LabVIEW Measurement,\nX_Columns,No\n"
    + "".join(
        f"\nChannels,2\nX0,{x0},{x0}\nDelta_X,0.1,0.1\n***End_of_Header***\n"
        f"X_Value,p_kw,q_kvar,Comment\n,{row}\n"
        for x0, row in ((0, "10.5,-2"), (0.5, "1250,3.25"))
    ),
    "LabVIEW with a time for each channel": "LabVIEW Measurement,\nX_Columns,Multi\nDelta_X,0.5,,0.5\n"
    "X_Value,p_kw,X_Value,q_kvar,Comment\n0,10.5,0,-2\n0.5,1250,0.5,3.25\n",
    "a torn line": CLEAN + "1,7",
    "a line torn in a quote": CLEAN + '1,7,"2',
    "a line torn in an exponent": CLEAN + "1,7,2.5E+",
    "InfluxDB's long form": "#group,false\n,table,_time,_value,_field\n,0,2025-03-04T14:05:00.5Z,1250,p_kw\n"
    ",0,2025-03-04T14:05:00Z,10.5,p_kw\n\n,table,_field,_time,_value\n,1,q_kvar,2025-03-04T14:05:00Z,-2\n"
    ",1,q_kvar,2025-03-04T14:05:00.5Z,3.25\n",
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "a mark": CLEAN.encode("utf-8-sig"),
    "Windows-1252": ("Süd\r" + EUROPEAN.replace("\n", "\r")).encode("cp1252"),
}


@pytest.mark.parametrize("form", SAME)
def test_a_profile_reads_the_same_however_it_was_saved(tmp_path, form):
    assert steps(tmp_path, SAME[form]) == [(0, 10.5, -2), (0.5, 1250, 3.25)]


def test_named_columns_are_the_only_ones_used(tmp_path):
    content = "t;Zähler A;q_kvar\n0;1,5;7\n".encode("cp1252")
    assert steps(tmp_path, content, time_s="t", p_kw="Zähler A") == [(0, 1.5, None)]


@pytest.mark.parametrize(
    ("headings", "times", "named"),
    [
        ("Fecha,Time", ("01:00", "02:00"), {}),
        ("Date (UTC),Time (UTC)", ("01:00", "02:00"), {}),
        ("Date,Hour", (1, 2), {"timestamp": "Date+Hour"}),
        ("D (yyyy-mm-dd),T (hh:mm)", ("01:00", "02:00"), {"timestamp": "D (yyyy-mm-dd)+T (hh:mm)"}),
    ],
)
def test_a_date_beside_the_time_counts(tmp_path, headings, times, named):
    content = f"{headings},p_kw\n2025-01-01,{times[0]},1\n2025-01-02,{times[1]},1\n"
    assert steps(tmp_path, content, **named)[1][0] == 25 * 3600


def test_a_column_of_names_is_found_though_its_first_cell_is_none(tmp_path):
    with pytest.raises(InputError, match='"all" is no inverter'):
        played(tmp_path, "time_s,For,p_kw\n0,all,5\n1,gfm2,6\n", owners=BOTH)


BAD = {
    'line 2: the row "0,10,5" has 3 cells': "time_s,p_kw\n0,10,5\n",
    'line 3: the row "1" has 1 cells': "time_s,p_kw\n0,1\n1\n2,1\n",
    'line 3, column "p_kw": "1,250" could be 1.250 or 1250': "time_s;p_kw\n0;950\n1;1,250\n",
    '"1.250" could be': "time_s\tp_kw\n0\t1.250\n",
    '"1.250" has ".", but line 2 has ","': "time_s;p_kw\n0;9,5\n1;1.250\n",
    '"1.25,0,5" is not a number': "time_s;p_kw\n0;1.25,0,5\n",
    '"5 kvar" is in kvar, but is read as kW': "time_s,p_kw\n0,5 kvar\n",
    '"-P (kW)" looks like a power, but is unknown': "Time (s),-P (kW)\n1,20\n",
    '"P (-kW)" looks like a power': "Time (s),P (-kW)\n1,20\n",
    '"|P| (kW)" looks like a power': "Time (s),n,|P| (kW)\n1,2,20\n",
    "in mW, but p_mw is in MW": "time_s,P (mW)\n1,20\n",
    "in W, but p_kw is in kW": "time_s,p_kw\ns,W\n1,20\n",
    'as in columns = { time_s = "Time" }': "Time,p_kw\n1,20\n",
    "counts ms since 1970, but time_s is in s": "time_s,p_kw\n1741097100000,20\n",
    "If it is a spreadsheet's day": "Time,p_kw\n45720.5,1\n",
    "with step_s = SECONDS": "p_kw\n12.5\n15\n",
    'year "2025", month "2", day "30" is no date': "Year,Month,Day,Hour,p_kw\n2025,2,30,1,1\n",
    "does not show how long a period is": "Year,Month,Day,Period,p_kw\n2025,2,3,1,1\n2025,2,3,2,1\n",
    '"5 kWh" is in kWh': "time_s,unit,note,p_kw\n0,kWh,,5\n",
    "over 16,384 columns": "time_s,p_kw" + ",a" * 20_000 + "\n",
    "the row is over 1,048,576 characters": "time_s,p_kw\n" + f'"{"x" * 999}\n",' * 2000,
    "so has another column": "Time,ms,p_kw\n14:05:00,0,1\n14:05:00.02,20,1\n",
    "clocks were put back": "timestamp,p_kw\n2025-10-26 02:59:59,1\n2025-10-26 02:00:00,1\n",
    "on a 12-hour clock": "timestamp,p_kw\n12:59:59,1\n01:00:00,1\n",
    "several series": "_time,_value,_field,host\n1741097100,1,p_kw,a\n1741097100,2,p_kw,b\n",
    '"bus" tells rows apart': "time_s,bus,p_kw\n0,1,5\n1,2,5\n",
    '"Device ID" tells rows apart': "time_s,Device ID,p_kw\n0,BESS1,5\n1,BESS2,5\n",
    '"5 kvar" is in kvar': "time_s,p_kw,unit\n0,5,kvar\n",
    'write columns = { timestamp = "Date+time_h" }': "Date,time_h,p_kw\n2025-01-01,23,1\n2025-01-02,0,1\n",
    '"1_0" is not a number': "time_s,p_kw\n0,1_0\n",
    "no row has a value": "time_s,p_kw\n0,NaN\n",
    "too large": "time_s,p_kw\n0,1e999\n",
    "Sort the rows": "time_s,p_kw\n2,1\n1,2\n",
    "remove a repeated row": "time_s,p_kw\n1,1\n1,2\n",
    "after the scenario's end": "time_s,p_kw\n1700000000,1\n",
    '"Q (%)" looks like a power': "time_s,p_kw,Q (%)\n0,1,1\n",
    "both p_pu and p_kw": "time_s,p_kw,p_pu\n0,1,1\n",
    "two columns": "time_s,p_kw,p_kw\n0,1,1\n",
    "only one way": "timestamp,p_kw\n01/02/2025 10:00:00,1\n",
    "Write them all alike": "timestamp,p_kw\n2025-01-02 10:00:00,1\n2025-01-02 10:00:01Z,1\n",
    "stray quote": 'time_s,p_kw\n0,"1\n1,2\n',
    "no rows": "time_s,p_kw\n",
    'no row of headings has a column called "time_s"': "0,1\n1,2\n",
    "it has 1,000,002 lines": "time_s,p_kw\n" + "x\n" * 1_000_001,
    "characters long": "x" * 2**21,
}


@pytest.mark.parametrize("words", BAD)
def test_what_could_be_misread_is_refused(tmp_path, words):
    with pytest.raises(InputError) as caught:
        steps(tmp_path, BAD[words])
    assert words in str(caught.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=4),
    st.sampled_from([0, 1, 2, 3]),
    st.sampled_from(";\t"),
    st.sampled_from([(".", ""), (",", ""), (".", ","), (",", ".")]),
)
def test_no_locale_is_ever_misread(tmp_path, thousandths, decimals, separator, marks):
    values = [round(number / 1000, decimals) for number in thousandths]
    cells = [f"{value:,.{decimals}f}".translate({ord("."): marks[0], ord(","): marks[1]}) for value in values]
    text = "".join(f"{a}{separator}{b}\n" for a, b in [("time_s", "p_kw"), *enumerate(cells)])
    try:
        assert [step[1] for step in steps(tmp_path, text)] == values
    except InputError:
        assert marks[1] or decimals == 3


def test_a_profile_is_streamed(tmp_path):
    (tmp_path / "p.csv").write_text("time_s,p_kw\n" + "".join(f"{t},1.23456789\n" for t in range(30_000)))
    tracemalloc.start()
    count = sum(1 for _ in read_profile(tmp_path / "p.csv", {}, 1e3, 0, 1e6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 30_000
    assert peak < (tmp_path / "p.csv").stat().st_size / 2


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("00:00", "00:02", 120),
        ("59:59.5", "00:00.5", 1),
        ("23:59:59.98", "00:00:00.02", 0.04),
        ("14:05:00:020", "14:05:00:040", 0.02),
        ("11:59:59 AM", "12:00:01 PM", 2),
        ("3/24/2025 11:59 PM", "3/25/2025 12:01 AM", 120),
        ("12/03/2025 23:00", "13/03/2025 01:00", 7200),
        ("2/28/25 23:00", "3/1/25", 3600),
        ("31-Mar-2025 23:59:59", "01-Apr-2025 00:00:01", 2),
        ("Tue Mar 4 14:05:00 2025", "Wed Mar 5 14:05:00 2025", 86400),
        ("20250304T140500", "20250304T140501.5", 1.5),
        ("2025-03-30 01:59:00 +0100", "2025-03-30 03:00:00 +0200", 60),
        ("2025-03-04T09:00:00-05:00", "2025-03-04 14:00:01 UTC", 1),
        ("0 days 00:00:00", "1 days 00:00:00.25", 86400.25),
        ("1741097100.5", "1741097101", 0.5),
        ("1741097100000", "1741097100020", 0.02),
        ("1741097100000000", "1741097100000020", 2e-5),
        ("1741097100000000000", "1741097100000000020", 2e-8),
    ],
)
def test_timestamps_of_every_usual_form(tmp_path, first, second, seconds):
    assert steps(tmp_path, f"Time,p_kw\n{first},1\n{second},2\n") == [(0, 1, None), (seconds, 2, None)]


@pytest.mark.parametrize(
    ("content", "option", "form", "right"),
    [
        (
            "Time,p_kw\n03/04/2025,1\n04/04/2025,2\n",
            'dates = "day-first"',
            TableOptions(dates="day-first"),
            86400,
        ),
        (
            "Time,p_kw\n03/04/2025,1\n04/04/2025,2\n",
            '"month-first"',
            TableOptions(dates="month-first"),
            31 * 86400,
        ),
        ("Time,p_kw\n25/03/04,1\n25/03/05,2\n", '"year-first"', TableOptions(dates="year-first"), 86400),
        ("time_s;p_kw\n0;1\n1,250;2\n", 'decimal = "point"', TableOptions(decimal="point"), 1250),
        ("time_s;p_kw\n0;1\n1,250;2\n", 'decimal = "comma"', TableOptions(decimal="comma"), 1.25),
    ],
)
def test_the_option_that_a_message_names_settles_the_doubt(tmp_path, content, option, form, right):
    with pytest.raises(InputError, match=option):
        steps(tmp_path, content)
    assert steps(tmp_path, content, form)[1] == (right, 2, None)


@pytest.mark.parametrize(
    ("key", "heading", "words"),
    [
        ("time_s", "Time (min)", r"in min, but time_s is in s.*time_min = "),
        ("time_s", "t_ms", "in ms, but time_s is in s"),
        ("time_ms", "ElapsedSeconds", "in s, but time_ms is in ms"),
        ("p_w", "P [kW]", r"in kW, but p_w is in W.*p_kw = "),
        ("p_kw", "Feeder MW total", "in MW, but p_kw is in kW"),
        ("p_kw", "Energy (kWh)", "in kWh, but p_kw is in kW"),
        ("p_w", "Site [J](TimeStep)", "in J, but p_w is in W"),
        ("p_w", "energy_j", "in J, but"),
        ("p_kw", "Load (GJ)", "in GJ, but"),
        ("p_kw", "Load kBtu", "in kBtu, but"),
        ("p_kw", "E (kW·h)", "in kWh, but"),
        ("p_kw", "E [kW h]", "in kWh, but"),
        ("p_kw", "Kilowatt-hours", "in kWh, but"),
        ("p_kw", "ImportkWh", "in kWh, but"),
        ("p_kw", "S (kVAh)", "in kVAh, but"),
        ("p_w", "GHI (W/m²)", "in W/m2, but"),
        ("p_kw", "Q/kvar", "in kvar, but p_kw is in kW"),
        ("p_pu", "P (%)", "in %, but p_pu is in pu"),
        ("p_kw", "P (0.1 kW)", "scales it by 0.1"),
        ("p_w", "P [W s]", "in Ws, but.*unit of energy"),
        ("p_kw", "P [W s]", "unit of energy. Name another"),
        ("p_w", "P [W-min]", "in Wmin, but"),
        ("p_w", "Watt-seconds", "in Ws, but"),
        ("p_kw", "P [kWmin]", "in kWmin, but"),
        ("p_kw", "P [Gcal]", "in Gcal, but"),
        ("p_kw", "P [VAs]", "in VAs, but"),
        ("p_kw", "P [кВт·ч]", "in kWh, but"),
        ("p_kw", "P [µW]", "in µW, but"),
        ("p_mw", "P [milliwatt]", "in mW, but"),
        ("p_kw", "P [A]", "in A, but"),
        ("p_kw", "P [dBm]", "in dBm, but"),
        ("p_kw", "P [Вт]", "in W, but.*p_w = "),
        ("p_w", "P [W*10]", "scales it by 10,"),
        ("p_kw", "P [W/10]", "scales it by 10,"),
        ("p_w", "P/10 [W]", "scales it by 10,"),
        ("p_w", "P [0.5 W]", "scales it by 0.5,"),
        ("p_kw", "P (10^3 kW)", "scales it by 10.3,"),
        ("p_kw", "P (10³ kW)", "scales it by 10.3,"),
        ("p_kw", "P [1e3 kW]", "scales it by 1e3,"),
        ("p_kw", "P (in thousands of kW)", "scales it by thousands"),
        ("p_w", "P [deciwatt]", "scales it by deci"),
        ("time_ms", "t [100 ms]", "scales it by 100,"),
        ("p_kw", "-P (kW)", "also asks to turn a sign"),
    ],
)
def test_a_heading_that_contradicts_its_key_is_refused(tmp_path, key, heading, words):
    other = "p_kw" if key.startswith("time") else "time_s"
    with pytest.raises(InputError, match=words):
        steps(tmp_path, f"{heading},{other}\n1,1\n", **{key: heading})


@pytest.mark.parametrize(
    "heading", ["P min", "P (15 min)", "P_A", "P_V", "MV side", "Feeder J", "HP 1", "kW h2", "P-1", "P+"]
)
def test_a_word_that_only_looks_like_a_unit_or_a_sign_is_none(tmp_path, heading):
    assert steps(tmp_path, f"time_s,{heading}\n1,7\n", p_kw=heading) == [(1, 7, None)]


@pytest.mark.parametrize(
    "heading",
    [
        "P (Feeder A)",
        "Load (avg)",
        "P (L1)",
        "P (A) [kW]",
        "P (kW, 10 min avg)",
        "P_kW_min",
        "P [кВт]",
        "P (Bus 10)",
        "110 kV/10 kV (kW)",
    ],
)
def test_an_ordinary_heading_is_read_with_no_note(tmp_path, heading):
    assert played(tmp_path, f"time_s;{heading}\n1;7\n", {"p_kw": heading}) == ([(1, 7, None, None)], "")


@pytest.mark.parametrize("text", ["tons", "EV", "5 kW", "kW/10 min", "kW^2", "Feeder 9/10", "Thousand Oaks"])
def test_other_text_in_brackets_gets_a_note(tmp_path, text):
    found, notes = played(tmp_path, f"time_s;P [{text}]\n1;7\n", {"p_kw": f"P [{text}]"})
    assert (found[0][:2], f'"{text}" is not understood' in notes) == ((1, 7), True), notes


def test_a_beside_b_is_a_phase(tmp_path):
    assert steps(tmp_path, "time_s,P (A),P (B)\n0,1,2\n", p_kw="P (A)+P (B)") == [(0, 3, None)]


@pytest.mark.parametrize(
    ("stamps", "dates", "times"),
    [
        ("2020010122 2020010123 2020010200", None, [0, 3600, 7200]),
        ("2020010123 2020010124 2020010201", None, [0, 3600, 7200]),
        ("2020010100 2020010101", "year-first", [0, 3600]),
        ("202001010045 202001010100", None, [0, 900]),
        ("2501131259 2501131300", "year-first", [0, 60]),
        ("2020010100.0 2020010101.0", None, [0, 1]),
        ("2020010123 2020010124 2020010125 2020010199", None, [0, 1, 2, 76]),
        ("1701011200 1701011201", None, [0, 1]),
    ],
)
def test_digits_are_dates_or_count_since_1970(tmp_path, stamps, dates, times):
    content = "timestamp,p_kw\n" + "".join(f"{x},{k}\n" for k, x in enumerate(stamps.split()))
    assert [step[0] for step in steps(tmp_path, content, TableOptions(dates=dates))] == times


@pytest.mark.parametrize("stamps", ["2020010100 2020010101", "2501131259 2501131300"])
def test_digits_that_could_be_either_are_refused(tmp_path, stamps):
    with pytest.raises(InputError, match=r'could count since 1970.*dates = "year-first"'):
        steps(tmp_path, "timestamp,p_kw\n" + "".join(f"{x},1\n" for x in stamps.split()))


@pytest.mark.parametrize(
    ("words", "p"), [("P-1+P-2", 3), ("P-2 - P-1", 1), ("-(P-1+P-2)", -3), ("+-P", 4), ("--P", -4)]
)
def test_columns_add_up(tmp_path, words, p):
    assert steps(tmp_path, "time_s,P-1,P-2,-P\n0,1,2,4\n", p_kw=words) == [(0, p, None)]


@pytest.mark.parametrize(
    "cell",
    ["", "NaN", "INF", "-Inf", "9.91E+37", "+99999.9E+99", "999.99E+9", "O.L", "OVER", "----", "#DIV/0!"],
)
def test_a_cell_without_a_value_leaves_the_value_standing_and_is_counted(tmp_path, cell):
    found, notes = played(tmp_path, f"time_s,p_kw,q_kvar\n1,20,{cell}\n2,{cell},5\n")
    assert found == [(1, 20, None, None), (2, None, 5, None)]
    assert "standing: 2, first on line 2" in notes


@pytest.mark.parametrize(
    "content",
    [
        "time_s,inverter,p_kw\n2,gfm,20\n1,GFM2,5\n",
        "time_s,Device,p_kw\n2,gfm,20\n1,gfm2,5\n",
        "time_s,gfm.p_kw,gfm2 P (kW)\n1,,5\n2,20,\n",
    ],
)
def test_each_inverter_gets_its_own_values(tmp_path, content):
    assert set(played(tmp_path, content, owners=BOTH)[0]) == {(2, 20, None, "gfm"), (1, 5, None, "gfm2")}
    found, notes = played(tmp_path, content, owners=BOTH._replace(wanted=("gfm",)))
    assert found == [(2, 20, None, "gfm")] and "skipped" in notes


@pytest.mark.parametrize(("name", "words"), [("gfm3", "no inverter of the bench"), ("", "names no inverter")])
def test_a_row_for_an_unknown_inverter_is_refused(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        played(tmp_path, f"time_s,inverter,p_kw\n1,gfm,1\n2,{name},1\n", owners=BOTH)


def workbook(folder, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "p.csv")  # Its content tells, whatever its name.


@pytest.mark.parametrize(
    "times",
    [
        (dt.datetime(2025, 3, 4), dt.datetime(2025, 3, 4, 0, 0, 1, 250_000)),
        (dt.time(23, 59, 59), dt.time(0, 0, 0, 250_000)),
        (dt.timedelta(), dt.timedelta(seconds=1.25)),
        (1741097100000, 1741097101250),
    ],
)
def test_a_workbook_serves_as_a_csv_file_does(tmp_path, times):
    workbook(
        tmp_path,
        Plan=[["Day 1"], [], [None, "Time", "P (kW)"], [None, times[0], 1.125], [None, times[1], "2,5"]],
    )
    assert steps(tmp_path, None) == [(0, 1.125, None), (1.25, 2.5, None)]


def test_of_two_sheets_that_fit_one_must_be_named(tmp_path):
    workbook(tmp_path, A=[["time_s", "p_kw"], [0, 1]], B=[["time_s", "p_kw"], [0, 2]])
    with pytest.raises(InputError, match='sheet = "NAME"'):
        steps(tmp_path, None)
    assert steps(tmp_path, None, TableOptions(sheet="B")) == [(0, 2, None)]


@pytest.mark.parametrize(
    ("part", "content", "words"),
    [
        ("xl/worksheets/sheet2.xml", b" " * 2**22, "packed over 100 to 1"),
        ("xl/worksheets/sheet2.xml", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet>&b;</worksheet>', "damaged"),
        ("xl/workbook.xml", b"<", "damaged"),
    ],
    ids=["zip bomb", "entities", "cut"],
)
def test_a_bomb_or_a_damaged_workbook_is_refused(tmp_path, part, content, words):
    workbook(tmp_path, A=[["time_s", "p_kw"], [0, 1]])
    with zipfile.ZipFile(tmp_path / "p.csv") as old:
        parts = {name: old.read(name) for name in old.namelist()} | {part: content}
    with zipfile.ZipFile(tmp_path / "p.csv", "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in parts.items():
            new.writestr(name, data)
    with pytest.raises(InputError, match=words):
        steps(tmp_path, None)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(sorted(SAME)),
    st.integers(0, 200),
    st.integers(0, 9),
    st.text('09,.:-/"\n e²', max_size=4),
)
def test_a_damaged_profile_is_read_or_refused_but_never_a_crash(tmp_path, form, place, cut, junk):
    data = SAME[form] if isinstance(SAME[form], bytes) else SAME[form].encode()
    place %= len(data)
    try:
        times = [step[0] for step in steps(tmp_path, data[:place] + junk.encode() + data[place + cut :])]
    except InputError as error:
        assert "p.csv" in str(error)
    else:
        assert times == sorted(times) and times[0] >= 0


@pytest.mark.parametrize(
    ("headings", "rows", "named", "seconds"),
    [
        ("Date", "45740.500000000 45740.500011574 45740.500023148", "", [1, 2]),
        ("Time", "45740.5 45740.54167 45740.58333", "", [3600, 7200]),
        ("Date", "4.57405E+04 4.5740500011574E+04", "", [1]),
        ("Year,Month,Day,Period", "2025.0,3.0,24.0,24.0 2025.0,3.0,25.0,1.0", "", [3600]),
        ("t", "45740 45741 45743", "t", [86400, 3 * 86400]),
        ("Date,Time", "45740,0.75 45741,0 45741,0.25", "", [21600, 43200]),
        ("Date,Time", "45740,23:00 45742,23:00", "", [2 * 86400]),
        ("Date,Hour", "2025-03-24,24 2025-03-25,1", "", [3600]),
        ("Year,Month,Day,Period", "2025,3,24,23 2025,3,24,24 2025,3,25,1", "", [3600, 7200]),
        ("Year,Month,Day,Period", "2025,3,24,288 2025,3,25,1", "Year+Month+Day+Period", [300]),
        ("Date,Settlement Period", "24.03.2025,48 25.03.2025,1 25.03.2025,2", "", [1800, 3600]),
        ("Year,Month,Day,Hour,Minute", "2024,12,31,23,30 2025,1,1,0,0", "", [1800]),
        ("Day,Month,Year,Time", "28,2,2024,12:00 1,3,2024,12:00", "", [2 * 86400]),
        ("YEAR,DOY,HR", "2024,366,23 2025,1,0", "", [3600]),
        ("Year,Month,Day,Hour", "2011,2,28,23 2004,3,1,0", "Month+Day+Hour", [3600]),
        ("Y,M,D,Std,Mi", "2025,1,31,23,0 2025,2,1,0,15", "Y+M+D+Std+Mi", [4500]),
    ],
)
def test_dates_given_as_numbers(tmp_path, headings, rows, named, seconds):
    content = "".join(f"{row},1\n" for row in rows.split())
    found = steps(tmp_path, f"{headings},p_kw\n{content}", **({"timestamp": named} if named else {}))
    assert [step[0] for step in found] == [0, *seconds]


@pytest.mark.parametrize(
    "content", ["p_kw\n12.5\n15\n20\n", "Site 4\nP (kW)\n12,5\n15\n20", "Label,P\n,kW\nx,12.5\ny,15\nz,20\n"]
)
def test_a_step_gives_rows_their_times(tmp_path, content):
    assert steps(tmp_path, content, TableOptions(step_s=0.1)) == [
        (0, 12.5, None),
        (0.1, 15, None),
        (0.2, 20, None),
    ]


def test_with_a_step_a_row_without_a_value_takes_its_time_and_a_blank_one_is_noted(tmp_path):
    assert steps(tmp_path, "p_kw\nNaN\n15\n", TableOptions(step_s=2)) == [(2, 15, None)]
    assert "blank rows take no time" in played(tmp_path, "p_kw\n\n15\n", options=TableOptions(step_s=2))[1]


HOURS = [dt.datetime(2025, 3, 1) + dt.timedelta(hours=hour) for hour in range(72)]
DATED = {
    "text": ("timestamp", lambda at: f"{at:%d.%m.%Y %H:%M}", ""),
    "periods": ("Year,Month,Day,Period", lambda at: f"{at:%Y,%m,%d},{at.hour + 1}", ""),
    "day numbers": ("Date", lambda at: f"{45716 + at.day + at.hour / 24:.5f}", ""),
    "since 1970": ("timestamp", lambda at: int(at.replace(tzinfo=dt.UTC).timestamp()), "Z"),
}


@pytest.mark.parametrize("form", DATED)
def test_a_window_starts_with_the_value_that_stands_and_plays_at_its_speed(tmp_path, form):
    headings, spell, zone = DATED[form]
    content = f"{headings},p_kw\n" + "".join(f"{spell(at)},{hour}\n" for hour, at in enumerate(HOURS))
    for window in (
        ProfileWindow(f"2025-03-02 10:30{zone}", f"2025-03-02 12:00{zone}", 3600),
        ProfileWindow(34.5 * 3600, 36 * 3600, 3600),
    ):
        assert [x[:2] for x in played(tmp_path, content, window=window)[0]] == [(0, 34), (0.5, 35), (1.5, 36)]


def test_each_inverter_has_its_own_window(tmp_path):
    content = "time_s,inverter,p_kw\n0,gfm,1\n5,gfm,2\n9,gfm,3\n1,gfm2,4\n"
    found, _ = played(tmp_path, content, owners=BOTH, window=ProfileWindow(5, 8))
    assert found == [(0, 2, None, "gfm"), (0, 4, None, "gfm2")]


@pytest.mark.parametrize(
    ("window", "words"),
    [
        (ProfileWindow(9), "after its last row"),
        (ProfileWindow(1, 0), "does not end after"),
        (ProfileWindow("2025-01-01"), "give from_s"),
    ],
)
def test_a_window_that_misses_the_file_is_refused(tmp_path, window, words):
    with pytest.raises(InputError, match=words):
        played(tmp_path, CLEAN, window=window)


def test_a_power_with_no_name_serves_every_inverter(tmp_path):
    found, notes = played(tmp_path, "time_s,gfm.p_kw,gfm2.p_kw,q_kvar\n0,1,2,3\n", owners=BOTH)
    assert found == [(0, 1, 3, "gfm"), (0, 2, 3, "gfm2")] and "serves them all" in notes
