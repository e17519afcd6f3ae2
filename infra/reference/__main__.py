"""Writes every page of the reference."""

from infra.reference.docstrings import FOLDER, ROOT
from infra.reference.pages import pages

for name, text in pages().items():
    (ROOT / FOLDER / name).write_text(text, encoding="utf-8")
