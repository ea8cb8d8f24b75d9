"""Builds the manual as a site: `python docs/hooks/build.py [FOLDER]`. Any warning fails the build.

Zensical has no hooks, so it gets a copy of the pages. In that copy the README is the front page, and each name's
docstring stands under the section of api.md that lists it.
"""

import argparse
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

import jaxmhe

_ROOT = Path(__file__).resolve().parents[2]
_MODULES = ("convert", "logs", "plot", "theory")
_RETURNED = {"Statistics": "studies.statistics", "Diagnostics": "learning.diagnostics"}  # read, but never imported
_NUMBERED_ITEM = re.compile(r"(?m)^\d+\. .*\n(?:\n? {3}.*\n)*")
_CODE = re.compile(r"`([\w.]+)(?:\([^`]*\))?`")


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the manual as a site.")
    parser.add_argument("folder", nargs="?", type=Path, help="where to write it; by default site/, which is replaced")
    folder = parser.parse_args().folder
    with TemporaryDirectory() as name:
        stage = Path(name)
        _stage(stage)
        if status := subprocess.call([sys.executable, "-m", "zensical", "build", "--strict"], cwd=stage):
            sys.exit(status)
        if folder is None:
            folder = _ROOT / "site"
            shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(stage / "site", folder, dirs_exist_ok=True)
    print(f"The manual is {folder / 'index.html'}")


def _stage(stage: Path) -> None:
    for name in ("docs", "jaxmhe"):
        shutil.copytree(_ROOT / name, stage / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(_ROOT / "mkdocs.yml", stage)
    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    (stage / "docs" / "index.md").write_text(readme.replace("](docs/", "]("), encoding="utf-8")

    listed = _listed(yaml.safe_load((stage / "mkdocs.yml").read_text(encoding="utf-8"))["nav"])
    pages = {page.name: page for page in (stage / "docs").glob("*.md")}
    if differing := listed ^ pages.keys():  # Zensical checks links, but not the navigation
        sys.exit(f"docs/ and the nav of mkdocs.yml differ in {', '.join(sorted(differing))}.")
    for name, page in pages.items():
        markdown = page.read_text(encoding="utf-8").replace("](../README.md", "](index.md")
        markdown = _NUMBERED_ITEM.sub(_loose_item, markdown)
        page.write_text(_with_reference(markdown) if name == "api.md" else markdown, encoding="utf-8")


def _listed(nav: str | list | dict) -> set[str]:
    if isinstance(nav, str):
        return {nav}
    return {page for entry in (nav.values() if isinstance(nav, dict) else nav) for page in _listed(entry)}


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
        sys.exit(f"api.md does not list {', '.join(unplaced)}.")
    return "\n".join(parts)


if __name__ == "__main__":
    main()
