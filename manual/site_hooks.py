"""MkDocs hooks. A link that leaves docs/ works in a clone, so the site gets a page that shows that file."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
LINK = re.compile(r"(?<=\]\()\.\./[^)#]+(?=\))")


def outside(page, link):
    """The linked file's path from the root of the repository, or None if it is within docs/."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page.src_uri), link))
    return None if path.startswith("docs/") else path


def on_files(files, config):
    pages = files.documentation_pages()
    linked = {outside(page, link) for page in pages for link in LINK.findall(page.content_string)}
    for path in sorted(linked - {None}):
        text = f"# {path}\n\n````\n{(ROOT / path).read_text(encoding='utf-8')}````\n"
        files.append(
            File.generated(config, f"files/{path}.md", content=text, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown, page, **_):
    def within_site(match):
        path = outside(page.file, match[0])
        return "../" * page.file.src_uri.count("/") + f"files/{path}.md" if path else match[0]

    return markdown if page.file.generated_by else LINK.sub(within_site, markdown)


def on_page_content(html, page, **_):
    """A bar in a table's cell is escaped. Within code, MkDocs would show the backslash."""
    return html if page.file.generated_by else html.replace("\\|", "|")
