"""The files in exports/ imitate instruments' layouts, with the same made-up values."""

from pathlib import Path

import pytest

from hil.bench.read_bench import load_bench
from hil.cli import main
from hil.errors import InputError
from hil.files.sheet import TableOptions
from hil.replay.log import read_log

pytestmark = pytest.mark.quick


EXPORTS = Path(__file__).parent / "exports"
USUAL = "voltage_v=U frequency_hz=f p_w=P q_var=Q p_requested_w=Pset"
ANALYSER = "voltage_v=Urms-SigmaA frequency_hz=FreqU-1 p_w=P-SigmaA q_var=Q-SigmaA p_requested_w=Aux1"
JAPANESE = "timestamp=時刻 voltage_v=UrmsΣA frequency_hz=FreqU1 p_w=PΣA q_var=QΣA p_requested_w=Aux1"


@pytest.fixture(scope="module")
def bench():
    return load_bench(EXPORTS / "bench.toml")


def read(path, bench, columns="", inverter="gfm", **form):
    log = read_log(
        path, bench, columns.split(), inverter, lambda *_: None, TableOptions(**form, by_flags=True)
    )
    return list(log.moments), " ".join(log.notes)


@pytest.mark.parametrize(
    ("name", "columns", "note"),
    [
        ("date_time_ms", f"timestamp=Date+Time+Millisecond {ANALYSER}", ""),
        ("date_time_ms", f"timestamp=Time {ANALYSER}", 'read from "Date" + "Time" + "Millisecond"'),
        ("grafana_epoch_ts", f"timestamp=Time {USUAL}", "ms since 1970"),
        ("us_date", f"timestamp=Time {USUAL}", ""),
        ("timedelta", USUAL.replace("=U", "=Vrms").replace("Pset", "Pref"), ""),
        ("units_row", f"time_s=Time {USUAL}", ""),
        ("torn_last", f"time_s=t {USUAL}", "the last line, 8, is cut short"),
        (
            "three_phase_cols",
            f"time_s=t {USUAL}".replace("voltage_v=U", "phase_voltage_v=U1+U2+U3").replace(
                "=P ", "=P1+P2+P3 "
            ),
            "mean",
        ),
        ("influx2_long", "", ""),
        ("shift_jis", JAPANESE, ""),
    ],
)
def test_exports_give_the_same_six_rows(bench, name, columns, note):
    form = {"encoding": name} if name == "shift_jis" else {}
    moments, notes = read(EXPORTS / f"{name}.csv", bench, columns, **form)
    assert [moment.time_s for moment in moments] == pytest.approx([0, 0.02, 0.04, 0.06, 0.08, 0.1])
    assert [x.measured.p * 30e3 for x in moments] == pytest.approx(range(12580, 12640, 10), abs=1.01)
    assert [x.requested[0] * 30 for x in moments] == pytest.approx([12.5] * 3 + [29] * 3)
    assert moments[0].measured.v == pytest.approx(400.1 / 400, abs=1e-4)
    assert note in notes


@pytest.mark.parametrize("columns", [USUAL, USUAL.replace("_w=", "_kw=").replace("_var", "_kvar")])
def test_units_in_the_cells_are_converted(bench, columns):
    last = read(EXPORTS / "grafana_formatted.csv", bench, columns)[0][-1]
    assert (last.time_s, last.measured.p * 30, last.requested[0] * 30) == pytest.approx((5, 12.6, 29))


def test_an_over_range_marker_is_one_missing_measurement(bench):
    moments, notes = read(EXPORTS / "overrange_inf.csv", bench, f"time_s=t {USUAL}")
    assert [index for index, moment in enumerate(moments) if moment.measured is None] == [2]
    assert "no value: 1, first on line 4" in notes


def test_without_a_command_the_nominal_set_point_stands(bench):
    moments, notes = read(EXPORTS / "analyser_no_command.csv", bench, f"time_s=t {USUAL.rpartition(' ')[0]}")
    unit = bench.problem.grid.inverters[0]
    assert {moment.requested for moment in moments} == {(unit.p_set, unit.q_set)}
    assert "nominal set-point stands" in notes


def test_a_heading_in_kilowatts_is_not_read_as_watts(capsys):
    columns = [f"--column={x}" for x in ("time_s=t", "voltage_v=U", "frequency_hz=f", "p_w=P (kW)")]
    words = [str(EXPORTS / "kw_heading_as_w.csv"), "--bench", str(EXPORTS / "bench.toml"), *columns]
    assert main(["replay", *words, "--inverter", "gfm", "--filter", "off"]) == 2
    assert 'in kW, but p_w is in W. Name it with --column "p_kw=P (kW)"' in capsys.readouterr().err


def test_garbled_headings_point_to_the_encoding(bench):
    with pytest.raises(InputError, match="--encoding NAME"):
        read(EXPORTS / "shift_jis.csv", bench, JAPANESE)


def test_each_inverters_rows_cross_midnight_on_their_own(bench, tmp_path):
    rows = [f"{t},{name},1,50,0,0" for name in ("gfm", "gfm2") for t in ("23:59:59", "00:00:01")]
    (tmp_path / "log.csv").write_text("\n".join(["time,inverter,voltage_pu,frequency_hz,p_pu,q_pu", *rows]))
    moments, notes = read(tmp_path / "log.csv", bench, inverter=None)
    assert [moment[:2] for moment in moments] == [(0, "gfm"), (2, "gfm"), (0, "gfm2"), (2, "gfm2")]
    assert "midnight: 2" in notes
    assert [moment[:2] for moment in read(tmp_path / "log.csv", bench)[0]] == [(0, "gfm"), (2, "gfm")]


def test_a_command_between_two_measurements_of_the_long_form_is_no_lost_measurement(bench, tmp_path):
    late = ",,4,2025-03-04T14:05:00.010Z,3000,q_requested_var\n"
    (tmp_path / "log.csv").write_text((EXPORTS / "influx2_long.csv").read_text().rstrip() + "\n" + late)
    moments, _ = read(tmp_path / "log.csv", bench)
    assert len(moments) == 6 and all(moment.measured for moment in moments)
    assert moments[0].requested[1] != moments[1].requested[1] == 0.1


def test_a_column_with_no_inverters_name_serves_those_that_lack_their_own(bench, tmp_path):
    headings = "time_s,voltage_v,frequency_hz,gfm.p_kw,gfm.q_kvar,gfm2.p_kw,gfm2.q_kvar,gfm2.voltage_v"
    (tmp_path / "log.csv").write_text(f"{headings}\n0,400,50,15,0,30,0,380\n")
    moments, notes = read(tmp_path / "log.csv", bench, inverter=None)
    assert [(x.inverter, x.measured.v, x.measured.p) for x in moments] == [("gfm", 1, 0.5), ("gfm2", 0.95, 1)]
    assert '"voltage_v" names no inverter' in notes
