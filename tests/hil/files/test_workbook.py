import datetime as dt
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.errors import InputError
from hil.files.xlsx import Workbook
from hil.scenario.profile import read_profile

pytestmark = pytest.mark.quick
SHEET = "xl/worksheets/sheet1.xml"


def saved(folder, rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for column, code in dict(formats).items():
        for cell in book.active[column][1:]:
            cell.number_format = code
    book.save(folder / "p.xlsx")
    return folder / "p.xlsx"


def edited(path, old, new, part=SHEET):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new, 1)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def steps(path):
    return [step[:2] for step in read_profile(path, {}, 1e3, 0, 1e8)]


SCALED = '[>=1000000]0.0,," MW";[>=1000]0.0," kW";0" W"'


@pytest.mark.parametrize(
    ("stored", "code", "kw"),
    [
        (12500, '#,##0.0," kW"', 12.5),
        (12500, r"#,##0,\ \k\W", 12.5),
        (12500, "0.0,", 12.5),
        (12.5, '0.0"k"', 12.5),
        (12500, '#,##0" W"', 12.5),
        (12500, "#,##0 [$W-409]", 12.5),
        (12500, "#,##0.00_);(#,##0.00)", 12500),
        (12500, "0.00E+00", 12500),
        (12.5, 'General" kW, net"', 12.5),
        (-12500, '0.0," kW";[Red]-0.0," kW"', -12.5),
        (2_500_000, SCALED, 2500),
        (12500, SCALED, 12.5),
        (500, SCALED, 0.5),
    ],
)
def test_a_number_is_what_its_format_shows(tmp_path, stored, code, kw):
    assert steps(saved(tmp_path, [["time_s", "p_kw"], [0, stored]], {"B": code})) == [(0, kw)]


@pytest.mark.parametrize(
    ("stored", "code", "key"),
    [
        (12500, '0.0,"k"', "p_kw"),
        (12500, "#,##0.0,", "p_w"),
        (12.5, '0.0"k"', "p_w"),
        (12500, '0.0,"M"', "p_w"),
        (12.5e6, '0.0,," Mio."', "p_mw"),
        (12.5e6, "0.0,,", "p_kw"),
    ],
)
def test_a_scale_that_the_unit_does_not_settle_is_refused(tmp_path, stored, code, key):
    with pytest.raises(InputError, match=r"cell B2 holds .* shows 12\.5.*two ways.*General"):
        steps(saved(tmp_path, [["time_s", key], [0, stored]], {"B": code}))


def test_a_scale_that_the_unit_settles_is_read(tmp_path):
    assert steps(saved(tmp_path, [["time_s", "p_w"], [0, 12500]], {"B": '0.0,"k"'})) == [(0, 12.5)]
    notes, path = [], saved(tmp_path, [["time_s", "p_kw"], [0, 12500]], {"B": "0.0,"})
    assert [step.p for step in read_profile(path, {}, 1e3, 0, 1e8, notes=notes)] == [12.5]
    assert "divides them by 1,000 are read as shown" in " ".join(notes)


def test_a_column_of_units_decides_on_a_scale(tmp_path):
    with pytest.raises(InputError, match="its value in W can be read in two ways"):
        steps(saved(tmp_path, [["time_s", "p_kw", "Unit"], [0, 12500, "W"]], {"B": "0.0,"}))


@pytest.mark.parametrize("code", [r"0.0\ \k\W\h", '0" J"', "0.0%;[Red]-0.0%"])
def test_a_format_in_another_unit_is_refused(tmp_path, code):
    with pytest.raises(InputError, match="but is read as kW"):
        steps(saved(tmp_path, [["time_s", "p_kw"], [0, 1]], {"B": code}))


@pytest.mark.parametrize("code", ["hh:mm:ss", "h:mm AM/PM", "mm:ss.0", "dd/mm/yyyy hh:mm"])
@pytest.mark.parametrize("start_s", [86398, 45740 * 86400 - 2])
def test_times_run_on_past_24_hours(tmp_path, code, start_s):
    rows = [[(start_s + seconds) / 86400, 1] for seconds in (0, 1, 2, 3, 200_000)]
    found = steps(saved(tmp_path, [["Time", "p_kw"], *rows], {"A": code}))
    assert [time_s for time_s, _ in found] == [0, 1, 2, 3, 200_000]


@pytest.mark.parametrize(("row", "cell"), [([1, "=B2+1"], "B3"), (["=A2+1", 5], "A3")])
def test_a_formula_with_no_result_is_refused(tmp_path, row, cell):
    with pytest.raises(InputError, match=f"cell {cell} holds a formula.*Excel or LibreOffice"):
        steps(saved(tmp_path, [["time_s", "p_kw"], [0, 1], row]))


def test_a_first_row_of_formulas_is_not_skipped(tmp_path):
    with pytest.raises(InputError, match="cell A2"):
        steps(saved(tmp_path, [["time_s", "p_kw"], ["=0", "=1"], [1, 1]]))


def test_a_saved_result_is_read_and_unused_formulas_do_no_harm(tmp_path):
    path = saved(tmp_path, [["time_s", "p_kw", "twice"], [0, "=1+1", "=2*B2"]])
    assert steps(edited(path, "<v />", "<v>2</v>")) == [(0, 2)]


def test_zero_is_a_result_only_once_the_workbook_was_calculated(tmp_path):
    path = edited(saved(tmp_path, [["time_s", "p_kw"], [0, "=1-1"]]), "<v />", "<v>0</v>")
    with pytest.raises(InputError, match="cell B2"):
        steps(path)
    assert steps(edited(path, 'fullCalcOnLoad="1"', "", "xl/workbook.xml")) == [(0, 0)]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("<c/>" * 20_000, "over 16,384 columns"),
        ("<a>" * 100 + "</a>" * 100, "nested over 64 deep"),
        (f'<c r="A3" x="{"y" * 2**21}"/>', "bytes long"),
        ("<a/>" * 1_010_000, "beside its table"),
    ],
    ids=["wide", "deep", "long", "crowded"],
)
def test_an_oversize_row_is_refused(tmp_path, row, words):
    path = saved(tmp_path, [["time_s", "p_kw"], [0, 1]])
    with pytest.raises(InputError, match=words):
        steps(edited(path, "</sheetData>", f"<row>{row}</row></sheetData>"))


CELLS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(10**9), 10**9),
    st.floats(-1e9, 1e9),
    st.text("aZ9 <&é時", max_size=5),
    st.datetimes(dt.datetime(1950, 1, 1, 1), dt.datetime(2100, 1, 1)).map(lambda x: x.replace(microsecond=0)),
)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.lists(CELLS, max_size=30), max_size=4), st.sampled_from([None, dt.datetime(1904, 1, 1)]))
def test_cells_are_those_that_openpyxl_reads(tmp_path, rows, epoch):
    path = saved(tmp_path, rows, epoch=epoch)
    theirs = {
        (cell.row, cell.column): text
        for row in openpyxl.load_workbook(path).active.iter_rows()
        for cell in row
        if cell.value is not None and (text := str(cell.value).strip().removesuffix(" 00:00:00"))
    }
    with path.open("rb") as file:
        book = Workbook(file)
        ours = {(n, k): x for n, row in book.rows(book.sheets[0]) for k, x in enumerate(row, 1) if x}
    assert ours == theirs
