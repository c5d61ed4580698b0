import pytest

from hil.errors import InputError
from hil.files.size_checks import json_excess, toml_excess
from hil.files.table import read_toml

pytestmark = pytest.mark.quick
DOTTED = ".".join("a" * 20_000)


@pytest.mark.parametrize(
    "text",
    [
        f"{DOTTED} = 1",
        DOTTED,
        f"[{DOTTED}]",
        f"[[ {DOTTED.replace('.', ' . ')} ]]",
        f"x = {{ {DOTTED} = 1 }}",
        'x = """#"""\n' + DOTTED.replace("a", '"a"') + " = 1",
    ],
    ids=["key", "no value", "table", "spaced", "inline", "quoted"],
)
def test_a_key_of_many_dotted_parts_is_refused_before_it_is_parsed(tmp_path, text):
    (tmp_path / "bench.toml").write_text(text)
    with pytest.raises(InputError, match="over 8 dotted parts"):
        read_toml(tmp_path / "bench.toml")


def test_dots_in_texts_comments_and_numbers_are_no_keys():
    texts = f"a = '{DOTTED}' # {DOTTED}\nb = \"\\\"{DOTTED}\"\nc = '''\n{DOTTED} = 1'''\n"
    assert toml_excess(f"{texts}d = [{'1.5, ' * 50}]") is None


def test_too_many_keys_values_or_tables():
    assert "different keys" in toml_excess("".join(f"[t{n}]\n" for n in range(10_001)))
    assert "lists and tables" in json_excess("{}" * 2_000_001)
    assert "values" in json_excess("0," * 6_000_001)
