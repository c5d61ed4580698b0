from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain
from hil.runs.preflight import Options, set_up
from hil.scenario.scenario import Scenario
from tests.runs import FOUR, as_hardware


def test_a_sampled_certificate_on_hardware_is_warned_of_unless_the_filter_is_named(tmp_path):
    emulated, hardware = load_bench(FOUR), load_bench(as_hardware(tmp_path, 5020))
    (path := tmp_path / "old.json").write_text(obtain(emulated, "sampled").certificate.to_json())

    def warned(bench, choice):
        setup = set_up(bench, Scenario(None, 1.0), Options(filter=choice, certificate=path))
        assert setup.filter == "sampled"
        return any("hardware gets ramp" in warning for warning in setup.warnings)

    assert warned(hardware, "auto")
    assert not warned(hardware, "sampled")
    assert not warned(emulated, "auto")
