"""MkDocs hooks: the README as the front page, and each name's docstring under the section of api.md that lists it."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxmhe

_README = Path(__file__).parents[2] / "README.md"
_MODULES = ("convert", "logs", "plot", "theory")
_RETURNED = {"Statistics": "studies.statistics", "Diagnostics": "learning.diagnostics"}  # read, but never imported
_NUMBERED_ITEM = re.compile(r"(?m)^\d+\. .*\n(?:\n? {3}.*\n)*")
_CODE = re.compile(r"`([\w.]+)(?:\([^`]*\))?`")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    text = _README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    markdown = _NUMBERED_ITEM.sub(_loose_item, markdown.replace("](../README.md", "](index.md"))
    return _with_reference(markdown) if page.file.src_uri == "api.md" else markdown


def _loose_item(item: re.Match[str]) -> str:
    """Python-Markdown ends a list at an item's second paragraph, unless that is indented by four and stands apart."""
    return re.sub(r"(?m)^ {3}(?=\S)", "    ", item[0]) + "\n"


def _paths() -> dict[str, str]:
    """Where each name is, by its spelling in api.md."""
    names = [name for name in jaxmhe.__all__ if name not in _MODULES]
    names += [f"{module}.{name}" for module in _MODULES for name in import_module(f"jaxmhe.{module}").__all__]
    returned = {name: f"jaxmhe.{module}.{name}" for name, module in _RETURNED.items()}
    return {name: f"jaxmhe.{name}" for name in names} | returned


def _with_reference(markdown: str) -> str:
    """Each mention of a name becomes a link, to an entry at the end of the first section that mentions it."""
    paths = _paths()
    unplaced = dict(paths)

    def linked(code: re.Match[str]) -> str:
        return f"[{code[0]}](#{paths[code[1]]})" if code[1] in paths else code[0]

    introduction, *sections = re.split(r"(?m)^(?=## )", markdown)
    parts = [introduction]
    for section in sections:
        parts.append(_CODE.sub(linked, section))
        for name in _CODE.findall(section):
            if name in unplaced:
                parts.append(f"::: {unplaced.pop(name)}\n    options: {{heading: {name}, toc_label: {name}}}\n")
    if unplaced:
        raise ValueError(f"api.md does not list {', '.join(unplaced)}.")
    return "\n".join(parts)
