"""The manual's links lead somewhere, its generated pages are current, and its site builds."""

import json
import re
import shlex
import subprocess
import sys

import pytest

from hil.cli.schema import KINDS
from hil.files.keys import declared
from hil.scenario.read_disturbances import AMOUNTS, FAULT_KINDS
from manual import DOCS, gallery, reference
from tests.support import ROOT

pytestmark = pytest.mark.quick

PAGES = sorted(DOCS.rglob("*.md"))


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", text_of(page))


def links(page):
    """Each as its file and its anchor."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docker/lab/README.md", *PAGES], ids=name_of)
def test_links(page):
    for target, anchor in links(page):
        assert target.is_file(), target
        assert not anchor or anchor in anchors(target), f"{target}#{anchor}"


def test_the_index_links_every_page():
    index = DOCS / "index.md"
    assert set(PAGES) - {target for target, _ in links(index)} == {index}


def test_pages_that_the_code_names_exist():
    folders = ("hil", "synthesis", "plant", "filter", "benchmarks", "manual", "examples", "docker")
    kinds = (".py", ".toml", ".yaml", ".yml", ".html", ".example")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in kinds]
    named = {page for path in sources for page in re.findall(r"\bdocs/[\w/-]+\.md", text_of(path))}
    assert named and [page for page in named if not (ROOT / page).is_file()] == []


def test_the_generated_pages_are_current():
    stale = [name_of(page) for page, text in reference.pages().items() if text_of(page) != text]
    assert stale == [], "Run: python -m manual.reference"


def spellings(table):
    for key, each in declared(table).items():
        yield key
        yield from spellings(each.table) if each.table else ()


@pytest.mark.parametrize("kind", ["bench", "scenario", "map"])
def test_every_spelling_of_every_key_has_a_row(kind):
    cells = re.findall(r"(?m)^\| (`.*?`) \|", text_of(DOCS / f"reference/{kind}-keys.md"))
    assert set(re.findall(r"\w+", " ".join(cells))) == set(spellings(KINDS[kind]))


def test_the_table_of_faults_agrees_with_the_declarations():
    section = text_of(DOCS / "reference/scenario.md").split("| `kind` | Amount |")[1].split("\n\n")[0]
    rows = ([re.findall(r"\w+", cell) for cell in row.split("|")[1:3]] for row in section.splitlines()[2:])
    amounts = {kind: amount for kinds, amount in rows for kind in kinds}
    assert amounts == {kind: [AMOUNTS[kind].key] if kind in AMOUNTS else [] for kind in FAULT_KINDS}


def test_the_commands_that_the_pages_show_are_accepted():
    text = "".join(map(text_of, [ROOT / "README.md", *PAGES])).replace("\\\n", "")
    blocks = "".join(re.findall(r"(?ms)^```\w*\n(.*?)^```", text))
    commands = re.findall(r"(?m)^droopguard (\w+)(.*)", blocks)
    assert commands
    for name, arguments in commands:
        reference.parser_of(name).parse_args(shlex.split(arguments, comments=True))


def test_tutorials_and_how_to_pages_stay_short():
    pages = [page for page in PAGES if page.parent.name in ("tutorials", "how-to")]
    assert 0 < sum(len(text_of(page).split()) for page in pages) < 8000


def test_the_gallery_shows_every_built_in_bench_and_names_every_example():
    commands = [words for entry in gallery.entries().values() for words in entry]
    shown = {words[words.index("--example") + 1] for words in commands if "--example" in words}
    assert shown == {path.stem for path in (ROOT / "hil/builtin/benches").glob("*.toml")}
    examples = [path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".toml")]
    assert [path.name for path in examples if name_of(path) not in text_of(DOCS / "gallery.md")] == []


def test_the_site_builds_and_its_search_covers_every_page(tmp_path):
    """The build is strict, so a link that is broken only on the site fails it too."""
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = {each["location"] for each in json.loads(text_of(tmp_path / "search/search_index.json"))["docs"]}
    assert found >= {page.relative_to(DOCS).with_suffix(".html").as_posix() for page in PAGES}
