"""The scripts that write the manual's generated pages and pictures, and that help to build its site."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
