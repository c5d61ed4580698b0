import tracemalloc

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from hil.scenario.profile import read_profile

CLEAN = "time_s,p_kw,q_kvar\n0,10.5,-2\n0.5,1250,3.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def steps(folder, content, **mapping):
    (folder / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_profile(folder / "p.csv", mapping, 1e3, 0, 1e6))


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


BAD = {
    'line 2: the row "0,10,5" has 3 cells': "time_s,p_kw\n0,10,5\n",
    'line 3: the row "1" has 1 cells': "time_s,p_kw\n0,1\n1",
    'line 3, column "p_kw": "1,250" could be 1.250 or 1250': "time_s;p_kw\n0;950\n1;1,250\n",
    '"1.250" could be': "time_s\tp_kw\n0\t1.250\n",
    '"1.250" has ".", but line 2 has ","': "time_s;p_kw\n0;9,5\n1;1.250\n",
    '"1.250,5" is not a number': "time_s;p_kw\n0;1.250,5\n",
    '"5 kW" is not a number': "time_s,p_kw\n0,5 kW\n",
    '"1_0" is not a number': "time_s,p_kw\n0,1_0\n",
    "value is missing": "time_s,p_kw\n0,NaN\n",
    "too large": "time_s,p_kw\n0,1e999\n",
    "Sort the rows": "time_s,p_kw\n1,1\n1,2\n",
    "after the scenario's end": "time_s,p_kw\n1700000000,1\n",
    '"Q (Mvar)" looks like a power': "time_s,p_kw,Q (Mvar)\n0,1,1\n",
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
        assert [step.p for step in steps(tmp_path, text)] == values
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
